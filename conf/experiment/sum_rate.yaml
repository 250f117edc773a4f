# @package _global_
# The setting of Sohrabi, Attiah and Yu: 8 pilots, a report of a few bits from each user, and a precoder.
name: sum_rate
kind: sum_rate
estimators: [learned_prior]
array: {antennas: 64, spacing: 0.5}
channel: {clusters: 2, paths: 1, spread_deg: 0, sector_deg: '${sector_deg}'} # each cluster is one path
sector_deg: 30 # the paths lie within ± this; the pilots and the report are designed for it
sector_pilots: true # false takes pilot_kind
pilots: 8
snr_reference: entry # pilots and data of unit power then meet a noise variance of 0.1
snr_db: 10
known_noise: true # the published network is trained at this one noise level
users: 2
bits: [3, 6, 10, 15, 20, 30, 40, 60] # from each user
regularisation: 0.02 # of the precoder
trials: 10000 # groups of users

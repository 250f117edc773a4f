# @package _global_
# Measured channels: every second tone with noise added, scored on the tones between.
name: measured
kind: measured
estimators: [ls, delay_profile, offgrid, learned_prior]
sets: # files with h [links, antennas, tones], subcarriers and frequency; null leaves one out
  wifi: ${oc.env:SBL_DATA,../shared/data}/wifi/ubilocate.npz
  leuven: ${oc.env:SBL_DATA,../shared/data}/leuven/ula.npz
known_geometry: false # true gives the positions, where a file has them
snr_db: [0, 10, 20]
trials: 64 # the links in turn
pilots: 1 # not used: y is the raw estimate

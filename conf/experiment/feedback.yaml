# @package _global_
# Reports of rank 1 from a user with two antennas, to a 4 × 4 cross-polarised panel. It needs the sionna extra.
defaults:
  - override /array: panel
  - _self_

name: feedback
kind: feedback
estimators: [ls, learned_prior] # perfect knowledge is always among them
array: {columns: 4, rows: 4, polarisations: 2, layout: sionna, frequency: 3.5e+9}
user_array: {columns: 1, polarisations: 2}
channels: # any sources; null leaves one out
  CDL-A: {_target_: unfolded_sbl.evaluation.polarised_link.PolarisedLink, model: CDL-A, delay_spread: 100.0e-9}
  CDL-C: {_target_: unfolded_sbl.evaluation.polarised_link.PolarisedLink, model: CDL-C, delay_spread: 100.0e-9}
  UMa: {_target_: unfolded_sbl.evaluation.polarised_link.PolarisedLink, model: UMa}
ofdm: {subcarriers: 256, spacing: 30.0e+3, comb: 12, squint: false} # each port is sounded once in a resource block
subbands: 8
pilot_kind: identity
pilots: 32
snr_reference: entry
snr_db: 0
combinations: [1, 2, 3, 4, 5, 6, 7, 8] # of eType II
bits: [24, 34, 49, 61, 90, 119, 129, 166, 172] # of PathReport: those of the codebooks
trials: 200

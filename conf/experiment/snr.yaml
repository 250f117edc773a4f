# @package _global_
# NMSE against SNR in the scenario of Fig. 6.
defaults:
  - _fig6
  - _self_

name: snr
pilots: 70
snr_db: [-10, 0, 10, 20, 30]

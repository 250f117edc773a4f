# @package _global_
# The channel 2 ms after 16 soundings, on CDL. Sweep it with -m channel.model=A,C motion.speed_kmh=30,120.
defaults:
  - _prediction
  - override /channel: cdl
  - _self_

name: prediction_cdl
array: {antennas: 16, spacing: 0.5, frequency: 3.5e+9}
channel: {pattern: '38.901'}
motion: {ahead: 0.002}

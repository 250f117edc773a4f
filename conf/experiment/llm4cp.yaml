# @package _global_
# LLM4CP's setting, rebuilt with Sionna's UMa: a 4 × 4 panel with two polarisations, and the next 4 of 16 soundings.
defaults:
  - _prediction
  - override /array: panel
  - override /channel: uma
  - _self_

name: llm4cp
array: {columns: 4, rows: 4, polarisations: 2, frequency: 2.4e+9}
motion: {speed_kmh: [10, 100], ahead: [0.0005, 0.001, 0.0015, 0.002]}
pilots: 32
snr_db: 18

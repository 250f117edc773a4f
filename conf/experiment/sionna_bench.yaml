# @package _global_
# NVIDIA's leaderboard of MIMO-OFDM channel estimators. The link is fixed; it needs the sionna extra.
name: sionna_bench
kind: sionna_bench
estimators: [offgrid, learned_prior]
snr_db: [-10, -5, 0, 5, 10] # Eb/N0
trials: 252 # slots
speed_kmh: 3

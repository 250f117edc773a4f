# @package _global_
# A measured series of Wi-Fi packets: the next one is predicted, and scored after its best gain, phase and timing.
name: packets
kind: packets
estimators: [ls, aligned_mean, offgrid, learned_prior] # ls holds the last packet
series: ${oc.env:SBL_DATA,../shared/data}/wifi/intel5300.npz # with csi [packets, antennas, tones], times and subcarriers
patterns: # which packets are taken, counting from a random start; the last of them is predicted
  even: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16]
  bursts: [0, 1, 2, 3, 30, 31, 32, 33, 60, 61, 62, 63, 90, 91, 92, 93, 120]
snr_db: [0, 10, 20, 100] # of the noise that is added; at 100 the packets are as captured
trials: 32
pilots: 1 # not used: y is the raw estimate

seed: 0
# Without output_dir=..., and in a sweep, each set of settings gets a folder of its own inside this one.
output_dir: outputs/${name}
threads: null # of torch; null leaves its default
pilot_kind: gaussian # gaussian, qpsk or dft
observations: 1 # M
uplink: # simulated only for estimators that read it
  frequency_ratio: 0.9124423963133641 # 1980 MHz over 2170 MHz
  users: 10
  pilots: 10
  snr_offset_db: 0

hydra: # the commands keep their own folders, so Hydra writes nothing but a sweep's bookkeeping
  run:
    dir: .
  sweep:
    dir: ${output_dir}/.hydra
  output_subdir: null
  job:
    chdir: false

seed: 0
# Without output_dir=..., and in a sweep, each set of settings gets a folder of its own inside this one.
output_dir: outputs/${name}
threads: null # of torch; null leaves its default
pilot_kind: gaussian # or qpsk, phases, signs, hybrid, dft, selection, decimated, identity
pilot_file: null # a file with X, such as training writes; it takes the place of pilot_kind
snr_reference: paper # or entry: snr_db is that of an entry of y, which is N times the paper's
ofdm: # used once subcarriers is set
  subcarriers: null # on which the channel is wanted
  spacing: 30000.0 # Hz
  comb: 1 # every comb-th subcarrier carries pilots
  vary_pilots: false # each has pilots of its own
  squint: true
observations: 1 # M
user_array: # used once columns is set; it lies along x, and a panel stands upright
  columns: null
  rows: 1
  spacing: 0.5 # wavelengths
  polarisations: 1
user_beams: null # how many random beams the user combines its antennas with; null reads each antenna
motion: # used once soundings is set
  soundings: null # how many, or a list of their times in intervals
  interval: 0.0005 # seconds
  speed_kmh: 30 # or a range [slow, fast]
  hops: 1 # each sounding covers one of so many parts of the band
  vary_pilots: false # each sounding has pilots of its own
  ahead: null # seconds after the last sounding, one value or a list; null wants the channel at the soundings
known_geometry: true # false withholds the positions of the station's antennas
hardware: # errors of the simulated array, as deviations; the estimators are told the ideal one
  gain_db: 0
  phase_deg: 0
  position: 0 # wavelengths
  coupling: 0 # amplitude at the nearest element
  seed: 0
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

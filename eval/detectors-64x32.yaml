title: "64 antennas, 32 users, 16-QAM, uncoded, i.i.d. Rayleigh fading"
channel: rayleigh
fading: fast
users: 32
chips: 64
modulation: 16qam
code: none
info_bits: 64
interleaver: none
iterations: 1
snr_db: "12:16"
curves:
  - {label: "tree search, 16 paths", detector: tree}
  - {label: OAMP-Net2, checkpoint: oampnet-64x32-16qam}
  - {label: EP as published, detector: ep, sweeps: 10, detector_options: {damping: 0.9, damps: sites}}
  - {label: "EP, our default", detector: ep}
  - {label: MMSE, detector: mmse}
frame_errors: 1000
max_bits: 5e6

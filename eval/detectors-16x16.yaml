title: "16x16 MIMO, 16-QAM, uncoded, i.i.d. Rayleigh fading"
channel: rayleigh
fading: fast
users: 16
chips: 16
modulation: 16qam
code: none
info_bits: 64
interleaver: none
iterations: 1
snr_db: 14
curves:
  - {label: "tree search, 8 paths, learned", checkpoint: tree-16x16-16qam}
  - {label: "tree search, 8 paths", detector: tree, detector_options: {paths: 8}}
  - {label: "tree search, 8 paths, no sweep", detector: tree, detector_options: {paths: 8, sweeps: 0}}
  - {label: "tree search, 64 paths", detector: tree, detector_options: {paths: 64}}
  - {label: "EP, our default", detector: ep}
  - {label: "EP, 10 sweeps", detector: ep, sweeps: 10}
  - {label: EP as published, detector: ep, sweeps: 10, detector_options: {damping: 0.9, damps: sites}}
information: true
frames: 2048

title: "8x8 MIMO, 16-QAM, uncoded, i.i.d. Rayleigh fading"
channel: rayleigh
fading: fast
users: 8
chips: 8
modulation: 16qam
code: none
info_bits: 64
interleaver: none
iterations: 1
snr_db: [15, 17.5, 20, 22.5, 25, 30]
curves:
  - {label: "tree search, 16 paths", detector: tree}
  - {label: GEPNet, checkpoint: gepnet-8x8-16qam, max_bits: 6e6}
  - {label: EP as published, detector: ep, sweeps: 10, detector_options: {damping: 0.9, damps: sites}}
  - {label: "EP, our default", detector: ep}
  - {label: MMSE, detector: mmse}
frame_errors: 2000
max_bits: 5e7

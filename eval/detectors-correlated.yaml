title: "32 antennas with correlation 0.7, 16 users with 0.3, 16-QAM, uncoded"
channel: rayleigh
fading: fast
users: 16
chips: 32
modulation: 16qam
code: none
info_bits: 64
interleaver: none
iterations: 1
receive_correlation: 0.7
transmit_correlation: 0.3
snr_db: "12:2:18"
curves:
  - {label: "tree search, 16 paths", detector: tree}
  - {label: "GEPNet, trained on 8x8", checkpoint: gepnet-8x8-16qam, max_bits: 1.5e6}
  - {label: "OAMP-Net2, trained on 64x32", checkpoint: oampnet-64x32-16qam}
  - {label: EP as published, detector: ep, sweeps: 10, detector_options: {damping: 0.9, damps: sites}}
  - {label: "EP, our default", detector: ep}
  - {label: MMSE, detector: mmse}
frame_errors: 500
max_bits: 1e7

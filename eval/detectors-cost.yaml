title: "8x8 MIMO, 16-QAM, uncoded, i.i.d. Rayleigh fading, at an SNR of 20 dB"
channel: rayleigh
fading: fast
users: 8
chips: 8
modulation: 16qam
code: none
info_bits: 64
interleaver: none
iterations: 1
snr_db: 20
curves:
  - {label: MMSE, detector: mmse}
  - {label: DDF, detector: ddf, detector_options: {order: strongest-first}}
  - {label: "EP, our default", detector: ep}
  - {label: EP as published, detector: ep, sweeps: 10, detector_options: {damping: 0.9, damps: sites}}
  - {label: "OAMP-Net2, trained on 64x32", checkpoint: oampnet-64x32-16qam}
  - {label: GEPNet, checkpoint: gepnet-8x8-16qam}
  - {label: "tree, 1 path", detector: tree, detector_options: {paths: 1}}
  - {label: "tree, 4 paths", detector: tree, detector_options: {paths: 4}}
  - {label: "tree, 16 paths", detector: tree}
  - {label: "tree, 64 paths", detector: tree, detector_options: {paths: 64}}
frame_errors: 2000
max_bits: 5e7

title: "4x4 MIMO, 16-QAM, block Rayleigh fading, three decoder passes"
channel: rayleigh
users: 4
chips: 4
modulation: 16qam
iterations: 3
ebn0_db: [2, 4, 7, 10, 12, 14, 16]
curves:
  - {checkpoint: mimo-4x4-16qam}
  - {label: fixed EP, detector: ep}
  - {label: fixed Gaussian, detector: gaussian}
frame_errors: 400
max_bits: 1.5e7

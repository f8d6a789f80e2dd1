title: "Proakis C channel, code (7, 5), 16384 information bits, 14 iterations"
taps: proakis-c
octal: [7, 5]
info_bits: 16384
iterations: 14
ebn0_db: [4, 4.5, 5, 5.5]
curves:
  - {label: Gaussian, detector: gaussian}
bounds: [single-user]
frame_errors: 16
max_bits: 5e5

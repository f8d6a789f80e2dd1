# Needs the `ldpc` extra.
title: "4x4 MIMO, 16-QAM, fast Rayleigh fading, 5G LDPC code (512, 256)"
channel: rayleigh
fading: fast
users: 4
chips: 4
modulation: 16qam
code: ldpc-5g
info_bits: 256
coded_bits: 512
decoder_options: {iterations: 8}
iterations: 3
ebn0_db: [5, 6, 7, 8, 9]
curves:
  - {label: EP, detector: ep}
  - {label: Gaussian, detector: gaussian}
  - {label: "MMSE, 24 LDPC iterations at once", detector: mmse, iterations: 1, decoder_options: {iterations: 24}}
frame_errors: 30
max_bits: 1.3e5

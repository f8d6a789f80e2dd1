title: "4x4 MIMO, 16-QAM, fast Rayleigh fading, 5G LDPC code (512, 256)"
channel: rayleigh
fading: fast
users: 4
chips: 4
modulation: 16qam
code: ldpc-nr
info_bits: 256
coded_bits: 512
decoder_options: {iterations: 8, early_stop: true}
iterations: 3
ebn0_db: [6, 7, 8, 8.3, 9, 10, 11, 12.2]
curves:
  - {label: EP, detector: ep}
  - {label: Gaussian, detector: gaussian}
  - {label: "MMSE, 24 LDPC iterations at once", detector: mmse, iterations: 1, decoder_options: {iterations: 24, early_stop: true}}
frame_errors: 50
max_bits: 1e7

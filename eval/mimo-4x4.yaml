title: "4x4 MIMO, 16-QAM, block Rayleigh fading, a codeword on each antenna"
channel: rayleigh
users: 4
chips: 4
modulation: 16qam
iterations: 3
ebn0_db: [6, 9, 12, 15, 18]
curves:
  - {label: EP, detector: ep}
  - {label: Gaussian, detector: gaussian}
  - {label: "bit-level discrete, DDF-aided", detector: ddf-aided, detector_options: {order: strongest-first}}
  - {label: MMSE without feedback, detector: mmse, iterations: 1}
bounds: [single-user]
frame_errors: 60
max_bits: 1e6

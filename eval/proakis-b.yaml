title: "Proakis B channel, code (7, 5), 6 iterations"
taps: proakis-b
octal: [7, 5]
info_bits: 1024
iterations: 6
ebn0_db: [2, 3, 4, 5]
curves:
  - {label: Gaussian, detector: gaussian}
  - {label: "Gaussian, EM from taps with error 0.1", detector: gaussian, channel_error: 0.1, estimate: noise+channel}
  - {label: "discrete, estimated noise", detector: discrete, estimate: noise}
bounds: [exact, single-user]
frame_errors: 40
max_bits: 2.5e5

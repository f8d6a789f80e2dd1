title: "Near-far CDMA: the weakest of 4 users, each 3 dB below the last"
scenario: I
power_step_db: 3
counted_users: [3]
iterations: 3
ebn0_db: [1, 2, 3, 4]
curves:
  - {label: Gaussian, detector: gaussian}
  - {label: "DDF-aided, strongest first", detector: ddf-aided, detector_options: {order: strongest-first}}
  - {label: "DDF-aided, weakest first", detector: ddf-aided, detector_options: {order: weakest-first}}
  - {label: MMSE without feedback, detector: mmse, iterations: 1}
bounds: [single-user]
frame_errors: 100
max_bits: 5e5

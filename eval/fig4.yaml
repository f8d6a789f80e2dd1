title: "Fig. 4: two uncoded users with correlation 0.7, BER of the weak user"
users: 2
correlation: 0.7
code: none
interleaver: none
info_bits: 1000
ebn0_db: 7.9897  # the weak user's A^2 / sigma^2 is 11 dB
counted_users: [1]
iterations: 1
sweep:
  power_step_db: [0, 1, 2, 3, 4, 5, 6, 8]
curves:
  # The first iteration of ddf-aided is DDF, and the second its four sweeps.
  - &aided {panel: (a) strong user first, label: DDF-aided discrete, detector: ddf-aided, sweeps: 4, iterations: 2}
  - &ddf {panel: (a) strong user first, label: DDF, detector: ddf}
  - &linear {panel: (a) strong user first, label: decorrelator, detector: decorrelator}
  - {<<: *aided, panel: (b) weak user first, detector_options: {order: [1, 0]}}
  - {<<: *ddf, panel: (b) weak user first, detector_options: {order: [1, 0]}}
  - {<<: *linear, panel: (b) weak user first}
bounds: [exact, single-user]
frame_errors: 400
max_bits: 3e6
quick: {max_bits: 3e5}
full: {frame_errors: 5000}

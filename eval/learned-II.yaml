title: "Four learned layers against ten fixed iterations, scenario II, amplitude error 0.3"
scenario: II
amplitude_error: 0.3
estimate: noise+amplitude
ebn0_db: [2, 3, 4, 5, 6, 7]
curves:
  - {checkpoint: ddf-aided-II-4}
  - {label: "fixed, 10 iterations", detector: ddf-aided, iterations: 10}
bounds: [fixed, single-user]
frame_errors: 1500
max_bits: 8e6

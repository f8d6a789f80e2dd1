title: "Fig. 6: Gaussian detector with EM, scenario II (32 users, 32 chips)"
scenario: II
detector: gaussian
iterations: 10
estimate: noise+amplitude
ebn0_db: [1, 2, 3, 4, 5, 6]
curves:
  - {label: exact knowledge, estimate: none}
  - {label: amplitude error 0.1, amplitude_error: 0.1}
  - {label: amplitude error 0.3, amplitude_error: 0.3}
  - {label: amplitude error 0.4, amplitude_error: 0.4}
bounds: [single-user]
frame_errors: 200
max_bits: 4e6
quick: {ebn0_db: [2, 3, 4], max_bits: 6e4}
full: {ebn0_db: [1, 2, 3, 4, 5, 6, 7], frame_errors: 400, max_bits: 2e8}

title: "Overloaded CDMA: 48 users on 32 chips"
scenario: II
users: 48
iterations: 10
ebn0_db: [2, 3, 4, 5, 6]
curves:
  - {label: Gaussian, detector: gaussian}
  - {label: EP, detector: ep, sweeps: 1}
  - {label: "discrete, estimated noise", detector: discrete, estimate: noise}
bounds: [single-user]
frame_errors: 30
max_bits: 5e5

title: "Asynchronous CDMA: 8 users on 8 chips, random delays"
channel: asynchronous
users: 8
chips: 8
octal: [7, 5]
iterations: 5
ebn0_db: [1, 2, 3, 4, 5]
curves:
  - {label: Gaussian, detector: gaussian}
  - {label: "discrete, estimated noise", detector: discrete, estimate: noise}
  - {label: MMSE without feedback, detector: mmse, iterations: 1}
bounds: [single-user]
frame_errors: 60
max_bits: 2.5e5

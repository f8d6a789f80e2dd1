title: "Fig. 5: Gaussian SISO detector, scenario I (4 users, correlation 0.7)"
scenario: I
detector: gaussian
iterations: 5
every_iteration: true
ebn0_db: [1, 2, 3, 4, 5]
curves:
  - {panel: (a) sequential, label: sequential, schedule: sequential}
  - {panel: (b) flooding, label: flooding, schedule: flooding}
  - {panel: hybrid, label: hybrid, schedule: hybrid}
bounds: [exact, single-user]
frame_errors: 200
max_bits: 5e6
quick: {ebn0_db: [2, 3, 4], max_bits: 6e4}
full: {ebn0_db: [1, 2, 3, 4, 5, 6], frame_errors: 400, max_bits: 2e8}

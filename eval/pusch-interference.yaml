# The SNR counts both users, so one user's is 3 dB less.
title: "5G PUSCH: 2 users, 4 antennas, an interferer 5 dB above a user"
pusch: {prbs: 8, mcs: 14}
pusch_users: [{rnti: 1, dmrs_ports: [0]}, {rnti: 2, dmrs_ports: [2]}]
antennas: 4
profiles: [B100, C300]
doppler: [230, 58]        # the root mean squares of shifts that are uniform up to 400 and 100 Hz
impairments:
  - interferer: {power_db: 5, doppler: 58}
snr_db: [5, 7, 9, 11, 17, 23]
curves:
  - {label: no interferer, impairments: none}
  - {label: default receiver}
  - {label: white noise assumed, estimate_options: {interferers: 0, spoiled: false}}
  - {label: estimated covariance, estimate_options: {noise: covariance}}
frames: 512

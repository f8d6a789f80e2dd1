# For a --checkpoint from train/pusch-interference.yaml, which has seen none of these links.
title: "5G PUSCH: 2 users with one DMRS symbol, 4 antennas"
pusch: {prbs: 8, mcs: 14, dmrs_additional: 0}
pusch_users: [{rnti: 1, dmrs_ports: [0]}, {rnti: 2, dmrs_ports: [2]}]
antennas: 4
profiles: [B100, C300]
doppler: [230, 58]
snr_db: "7:1:12"
curves:
  - panel: "one steady interferer"
    impairments: [interferer: {power_db: 5, doppler: 58}]
  - panel: "a burst in symbols 4 to 8, a higher rate"
    pusch: {mcs: 16}
    impairments: [interferer: {power_db: 5, symbols: 4..8}]
  - panel: "a neighbouring cell, 16 PRBs, other channels"
    pusch: {prbs: 16}
    profiles: [A30, B100]
    doppler: [100, 200]
    impairments: [neighbour: {power_db: 3}]
  - panel: "no interferer, 64-QAM"
    pusch: {mcs: 17}
    impairments: none
bounds: [fixed]
frames: 512

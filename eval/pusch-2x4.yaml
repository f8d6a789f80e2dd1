title: "5G PUSCH: 2 users on TDL-B100 and TDL-C300, 4 antennas, 32 PRBs of 16-QAM"
pusch: {prbs: 32, mcs: 14, antenna_ports: 2, tpmi: 2}
pusch_users: [{dmrs_ports: [0]}, {dmrs_ports: [2]}]
antennas: 4
profiles: [B100, C300]
doppler: [400, 100]
redundancy_versions: [0, 2, 3, 1]
snr_db: [2, 4, 6, 8]
curves:
  - {label: six passes}
  - {label: one pass, iterations: 1}
frames: 128

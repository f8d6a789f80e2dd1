title: "5G PUSCH: 1 user on TDL-B100, 2 antennas, 8 PRBs of 256-QAM"
pusch: {prbs: 8, mcs: 22, mcs_table: 2}
antennas: 2
profiles: [B100]
doppler: [230]        # the root mean square of a shift that is uniform up to 400 Hz
snr_db: "18:3:33"
curves:
  - {label: linear amplifier}
  - {label: 4 dB of back-off, impairments: [amplifier:backoff_db=4]}
  - label: 4 dB of back-off, known
    impairments: [amplifier:backoff_db=4]
    amplifiers: [amplifier:backoff_db=4]
frames: 1024

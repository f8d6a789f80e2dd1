# Two users with one DMRS symbol, under a steady interferer, a burst and one on part of the band.
model:
  settings:
    pusch: {prbs: 8, mcs: 14, dmrs_additional: 0}
    pusch_users: [{rnti: 1, dmrs_ports: [0]}, {rnti: 2, dmrs_ports: [2]}]
    antennas: 4
    profiles: [B100, C300]
    doppler: [230, 58]
    impairments:
      - interferer: {power_db: -10..12, doppler: 58}
      - interferer: {power_db: -30..6, symbols: 6..10}
      - interferer: {power_db: -30..6, prbs: 0..2}
    learn: [temperature, scale, channel, prior, disturbance]
  snr_db: [10, 15]
  batch: 16
  loss: root-entropy
  loss_layers: all
  gradient_layers: 2
  learning_rate: 0.05
  validation_frames: 256
trainer:
  max_steps: 400
  val_check_interval: 200
  gradient_clip_val: 0.03

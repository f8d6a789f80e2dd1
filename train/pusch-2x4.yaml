# Two users of 16-QAM on four antennas, as in eval/pusch-2x4.yaml, on a quarter of its band.
model:
  settings:
    pusch: {prbs: 32, mcs: 14, antenna_ports: 2, tpmi: 2}
    pusch_users: [{dmrs_ports: [0]}, {dmrs_ports: [2]}]
    antennas: 4
    profiles: [B100, C300]
    doppler: [400, 100]
    learn: [temperature, scale, channel, prior]
  snr_db: [4.5, 7]
  batch: 8
  loss: root-entropy
  loss_layers: all
  gradient_layers: 2
  learning_rate: 0.02
  validation_frames: 64
trainer:
  max_steps: 200
  val_check_interval: 200
  gradient_clip_val: 0.03

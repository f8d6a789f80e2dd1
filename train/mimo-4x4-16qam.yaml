# Expectation propagation on 4x4 MIMO with 16-QAM and block Rayleigh fading, three layers.
model:
  settings:
    channel: rayleigh
    users: 4
    chips: 4
    modulation: 16qam
    detector: ep
    iterations: 3
  ebn0_db: [8.0, 12.0]
  batch: 128
  learning_rate: 0.02
  validation_frames: 2048
trainer:
  max_steps: 400
  val_check_interval: 200

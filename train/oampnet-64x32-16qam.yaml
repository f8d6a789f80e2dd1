# OAMP-Net2 on uncoded MIMO with 64 antennas, 32 users and 16-QAM.
model:
  settings:
    channel: rayleigh
    fading: fast
    users: 32
    chips: 64
    modulation: 16qam
    code: none
    info_bits: 64
    interleaver: none
    iterations: 1
    detector: oampnet
    learn: weights
  snr_db: [11.0, 16.0]
  batch: 8
  learning_rate: 0.01
  validation_frames: 256
trainer:
  max_steps: 800
  val_check_interval: 400
  gradient_clip_val: 1.0

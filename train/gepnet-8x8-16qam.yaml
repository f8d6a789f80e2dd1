# GEPNet on uncoded 8x8 MIMO with 16-QAM. A frame is 16 symbol vectors, each with its own channel.
model:
  settings:
    channel: rayleigh
    fading: fast
    users: 8
    chips: 8
    modulation: 16qam
    code: none
    info_bits: 64
    interleaver: none
    iterations: 1
    detector: gepnet
    detector_options: {rounds: 1, edge_hidden: 16}
    learn: weights
  snr_db: [17.0, 24.0]
  batch: 4
  learning_rate: 0.003
  validation_frames: 256
trainer:
  max_steps: 8000
  val_check_interval: 1000
  gradient_clip_val: 1.0

# The temperature, scale and pruned weights of a tree search with 8 paths, on uncoded 16x16 MIMO.
model:
  settings:
    channel: rayleigh
    fading: fast
    users: 16
    chips: 16
    modulation: 16qam
    code: none
    info_bits: 64
    interleaver: none
    iterations: 1
    detector: tree
    detector_options: {paths: 8}
  snr_db: [13.0, 17.0]
  batch: 16
  learning_rate: 0.03
  validation_frames: 256
trainer:
  max_steps: 300
  val_check_interval: 150

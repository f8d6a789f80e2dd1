# Neural belief propagation for BCH (63, 45) with BPSK on an AWGN channel: a weight for each of the
# 432 edges in each of five iterations.
model:
  settings:
    users: 1
    code: bch-63-45.alist
    interleaver: none
    iterations: 1
    decoder_options: {iterations: 5, schedule: flooding, weights: edge}
    learn: weights
  ebn0_db: [4.0, 8.0]
  batch: 1024
  learning_rate: 0.01
  validation_frames: 32768
trainer:
  max_steps: 3000
  val_check_interval: 1000

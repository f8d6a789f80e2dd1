# The DDF-aided discrete receiver in scenario II with the paper's EM, four layers.
model:
  settings:
    scenario: II
    amplitude_error: 0.3
    detector: ddf-aided
    iterations: 4
    estimate: noise+amplitude
  ebn0_db: [3.0, 5.0]
  batch: 8
  learning_rate: 0.04
  validation_frames: 128
trainer:
  max_steps: 600
  val_check_interval: 200

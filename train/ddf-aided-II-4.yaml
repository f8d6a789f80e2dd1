# The DDF-aided discrete receiver in scenario II with the paper's EM, four layers.
model:
  settings:
    scenario: II
    amplitude_error: 0.3
    detector: ddf-aided
    iterations: 4
    estimate: noise+amplitude
  ebn0_db: [3.2, 4.2]
  batch: 12
  learning_rate: 0.05
  validation_frames: 128
trainer:
  max_steps: 900
  val_check_interval: 300

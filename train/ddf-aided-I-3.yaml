# The DDF-aided discrete receiver in scenario I, three layers, known noise.
model:
  settings:
    scenario: I
    detector: ddf-aided
    iterations: 3
  ebn0_db: [3.0, 5.0]
  batch: 64
  learning_rate: 0.04
  validation_frames: 1024
trainer:
  max_steps: 600
  val_check_interval: 200

# The Gaussian receiver in scenario I, three layers.
model:
  settings:
    scenario: I
    detector: gaussian
    iterations: 3
  ebn0_db: [3.0, 5.0]
  batch: 64
  learning_rate: 0.02
  validation_frames: 1024
trainer:
  max_steps: 600
  val_check_interval: 200

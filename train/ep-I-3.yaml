# Expectation propagation in scenario I, three layers.
model:
  settings:
    scenario: I
    detector: ep
    iterations: 3
  ebn0_db: [2.0, 4.5]
  batch: 64
  learning_rate: 0.02
  validation_frames: 1024
trainer:
  max_steps: 400
  val_check_interval: 200

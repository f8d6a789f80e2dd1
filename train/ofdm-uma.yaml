# An OFDM slot of 4 users and 16 antennas in an urban macro cell. examples/uma_channels.py makes uma.npy.
model:
  settings:
    channel_set: uma.npy
    users: 4
    antennas: 16
    info_bits: 1152
    modulation: 16qam
    code: ldpc-nr
    interleaver: none
    decoder_options: {iterations: 6}
    detector: ep
    iterations: 6
    learn: [channel, prior]
  ebn0_db: [-7.0, -5.0]
  batch: 8
  loss: root-entropy
  loss_layers: all
  gradient_layers: 2
  learning_rate: 0.03
  validation_frames: 128
trainer:
  max_steps: 480
  val_check_interval: 480
  gradient_clip_val: 0.03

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
    decoder_options: {iterations: 6, rule: min-sum, offset: 0.4}
    detector: ep
    iterations: 6
  ebn0_db: [-7.0, -5.0]
  batch: 8
  loss: soft-ber
  learning_rate: 0.02
  validation_frames: 256
trainer:
  max_steps: 500
  val_check_interval: 500

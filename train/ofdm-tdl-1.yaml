# An OFDM slot of 2 users and 4 antennas on tapped delay lines, with one pilot symbol.
model:
  settings:
    channel: tdl
    users: 2
    antennas: 4
    profiles: [B100, C300]
    doppler: [400, 100]
    prior: fitted
    info_bits: 1348
    pilot_symbols: [2]
    modulation: 16qam
    code: ldpc-nr
    interleaver: none
    decoder_options: {iterations: 6}
    detector: ep
    iterations: 6
    learn: [channel, prior]
  ebn0_db: [0.0, 2.5]
  batch: 16
  loss: root-entropy
  loss_layers: all
  gradient_layers: 2
  learning_rate: 0.03
  validation_frames: 128
trainer:
  max_steps: 240
  val_check_interval: 240
  gradient_clip_val: 0.03

# An OFDM slot of 2 users and 4 antennas on tapped delay lines.
model:
  settings:
    channel: tdl
    users: 2
    antennas: 4
    profiles: [B100, C300]
    doppler: [400, 100]
    prior: fitted
    info_bits: 1244
    modulation: 16qam
    code: ldpc-nr
    interleaver: none
    decoder_options: {iterations: 6}
    detector: ep
    iterations: 6
    learn: [channel, prior]
  ebn0_db: [-0.5, 2.0]
  batch: 16
  loss: root-entropy
  loss_layers: all
  gradient_layers: 2
  learning_rate: 0.03
  validation_frames: 128
trainer:
  max_steps: 200
  val_check_interval: 200
  gradient_clip_val: 0.03

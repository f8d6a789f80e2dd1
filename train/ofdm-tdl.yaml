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
    decoder_options: {iterations: 6, rule: min-sum, offset: 0.4}
    detector: ep
    iterations: 6
  ebn0_db: [-0.5, 2.0]
  batch: 16
  loss: soft-ber
  learning_rate: 0.02
  validation_frames: 256
trainer:
  max_steps: 500
  val_check_interval: 500

title: "OFDM: 2 users on TDL-B100 and TDL-C300, 4 antennas, 16-QAM"
channel: tdl
users: 2
antennas: 4
profiles: [B100, C300]
doppler: [400, 100]
modulation: 16qam
code: ldpc-nr
info_bits: 1244
interleaver: none
decoder_options: {iterations: 6}
detector: ep
iterations: 6
prior: fitted
ebn0_db: [0, 2, 4]
curves:
  - {label: code-aided, estimate: channel-em}
  - {label: LMMSE from the pilots, estimate: pilot-lmmse}
  - {label: least squares, estimate: pilot-ls}
bounds: [known-channel]
frame_errors: 100
max_bits: 5e6

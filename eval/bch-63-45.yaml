title: "BCH (63, 45), BPSK on an AWGN channel, five flooding iterations"
users: 1
code: bch-63-45.alist
interleaver: none
iterations: 1
ebn0_db: "4:9"
curves:
  - {label: a weight for each edge, checkpoint: bch-63-45}
  - {label: sum-product, decoder_options: {iterations: 5, schedule: flooding}}
frame_errors: 2000
max_bits: 1e8

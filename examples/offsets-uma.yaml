# First run: python examples/uma_channels.py uma.npy --slots 1024
title: "Offsets of half a cyclic prefix and 5 % of the spacing: 4 users on urban macro channels"
channel_set: uma.npy
held_out: 1
modulation: 16qam
code: ldpc-nr
interleaver: none
decoder_options: {iterations: 6}
detector: ep
iterations: 6
ebn0_db: [-6.25, -5.75, -5.25]
curves:
  - {label: no offsets}
  - {label: "no offsets, and no search for any", estimate_options: {offsets: false}}
  - {label: offsets, timing_offset: 1.19e-6, carrier_offset: 1500, ici: false}
  - {label: offsets with ICI, timing_offset: 1.19e-6, carrier_offset: 1500}
frames: 1024

title: "Offsets of half a cyclic prefix and 5 % of the spacing: 2 users on TDL channels"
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
ebn0_db: [0.25, 0.75, 1.25]
curves:
  - {label: no offsets}
  - {label: "no offsets, and no search for any", estimate_options: {offsets: false}}
  - {label: offsets, timing_offset: 1.19e-6, carrier_offset: 1500, ici: false}
  - {label: offsets with ICI, timing_offset: 1.19e-6, carrier_offset: 1500}
frames: 2048

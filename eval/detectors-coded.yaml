title: "8x8 MIMO, 16-QAM, i.i.d. Rayleigh fading, 5G LDPC code (600, 500)"
channel: rayleigh
fading: fast
users: 8
chips: 8
modulation: 16qam
code: ldpc-nr
info_bits: 500
coded_bits: 600
decoder_options: {iterations: 10}
snr_db: "14.5:0.5:18.5"
curves:
  - {panel: one pass, label: "tree search, 16 paths", detector: tree, iterations: 1}
  - {panel: one pass, label: EP, detector: ep, iterations: 1}
  - {panel: three passes, label: "tree search, 16 paths", detector: tree, iterations: 3}
  - {panel: three passes, label: EP, detector: ep, iterations: 3}
frames: 512

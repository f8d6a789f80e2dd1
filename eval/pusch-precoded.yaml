# DFT-s-OFDM on a frequency-selective channel, beside the same user without transform precoding.
title: Transform precoding, 25 PRBs of 16-QAM, TDL-C300, one antenna
pusch: {prbs: 25, mcs: 14, transform_precoding: true}
antennas: 1
profiles: [C300]
doppler: 100
snr_db: "10:16"
frames: 2000
curves:
  - {label: "EP, six passes"}
  - {label: "EP, one pass", iterations: 1}
  - {label: "LMMSE, six passes", detector: gaussian}
  - {label: "LMMSE, one pass", detector: gaussian, iterations: 1}
  - {label: "CP-OFDM, six passes", pusch: {transform_precoding: false}}
  - {label: "CP-OFDM, one pass", pusch: {transform_precoding: false}, iterations: 1}
quick: {frames: 100}

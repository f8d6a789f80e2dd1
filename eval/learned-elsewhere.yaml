title: "Checkpoints on links they were not trained on"
curves:
  - {panel: "DDF-aided, correlation 0.8", checkpoint: ddf-aided-I-3, correlation: 0.8, ebn0_db: 6}
  - {panel: "Gaussian, correlation 0.8", checkpoint: gaussian-I-3, correlation: 0.8, ebn0_db: 6}
  - {panel: "EP, correlation 0.8", checkpoint: ep-I-3, correlation: 0.8, ebn0_db: 5}
  - {panel: "DDF-aided, correlation 0.5", checkpoint: ddf-aided-I-3, correlation: 0.5}
  - {panel: "Gaussian, correlation 0.5", checkpoint: gaussian-I-3, correlation: 0.5}
  - {panel: "EP, correlation 0.5", checkpoint: ep-I-3, correlation: 0.5}
  - {panel: "scenario II, 40 users", checkpoint: ddf-aided-II-4, users: 40, ebn0_db: 5}
  - {panel: "scenario II, 16 users", checkpoint: ddf-aided-II-4, users: 16}
  - {panel: "MIMO, antenna correlation 0.5", checkpoint: mimo-4x4-16qam, antenna_correlation: 0.5, ebn0_db: 14}
bounds: [fixed]
frame_errors: 400

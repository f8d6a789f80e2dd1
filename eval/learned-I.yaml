title: "Learned and fixed receivers of three layers, scenario I"
scenario: I
ebn0_db: [2, 3, 3.5, 4, 4.5, 5, 6, 7]
curves:
  - {panel: DDF-aided discrete, checkpoint: ddf-aided-I-3}
  - {panel: Gaussian, checkpoint: gaussian-I-3}
  - {panel: EP, checkpoint: ep-I-3}
bounds: [fixed, exact]
frame_errors: 1500
max_bits: 1.5e7

title: "The M step with and without positive amplitudes, scenario II, amplitude error 0.4"
scenario: II
amplitude_error: 0.4
iterations: 10
ebn0_db: [3, 4, 5]
curves:
  - {label: "Gaussian, positive amplitudes", estimate: noise+positive-amplitude}
  - {label: "Gaussian, the paper's M step", estimate: noise+amplitude}
  - {label: "DDF-aided, positive amplitudes", detector: ddf-aided, estimate: noise+positive-amplitude}
  - {label: "DDF-aided, the paper's M step", detector: ddf-aided, estimate: noise+amplitude}
bounds: [single-user]
frame_errors: 300
max_bits: 8e6

optim.lr:
  - {loguniform: [0.002, 0.02], when: {optim.name: [adamw, muon], model.design: parallel}}
  - {loguniform: [0.0005, 0.01], when: {optim.name: [adamw, muon]}}
confusion.weight: {loguniform: [0.001, 0.1]}
augment.detune_semitones: {uniform: [0, 1]}
augment.input_noise: {uniform: [0.2, 1.2], when: {model.design: autoregressive, validate_pitch: true}}

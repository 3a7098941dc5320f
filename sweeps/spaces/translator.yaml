optim.lr: {loguniform: [0.0005, 0.01], when: {optim.name: [adamw, muon]}}
confusion.weight: {loguniform: [0.001, 0.1]}
augment.detune_semitones: {uniform: [0, 1]}
augment.input_noise: {uniform: [0.2, 1.2], when: {validate_pitch: true}}

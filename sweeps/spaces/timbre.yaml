optim.lr:
  - {loguniform: [0.0005, 0.02], when: {optim.name: [adamw, muon]}}
  - {loguniform: [0.2, 2]}
optim.weight_decay: {loguniform: [0.001, 0.1], when: {optim.name: [adamw, muon]}}
model.dropout: {uniform: [0, 0.2]}
model.activation: {choice: [gelu, tanh]}

optim.lr: {loguniform: [0.0003, 0.02], when: {optim.name: [adamw, muon]}}
optim.weight_decay: {loguniform: [0.001, 0.3]}
model.network.dropout: {uniform: [0, 0.5]}
augment.mix_share: {uniform: [0, 1]}
augment.mask_share: {uniform: [0, 0.3]}

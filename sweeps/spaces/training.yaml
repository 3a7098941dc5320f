# For a task of the user's own.
optim.lr: {loguniform: [0.0001, 0.02], when: {optim.name: [adamw, muon]}}
optim.weight_decay: {loguniform: [0.001, 0.3]}

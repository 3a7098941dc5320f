# With several objectives, these replace their rules in transfer.yaml, so as to reach both ends of the front.
strength: {uniform: [0.05, 1]}

# Gabrielli and others: the autoencoder's depth and width, with and without its LSTM.
task: timbre
preset: paper
space:
  model.widths: {grid: [[80], [1024], [1024, 808], [2048, 1024, 808], [4096, 2048, 1024, 808]]}
  model.lstm_units: {grid: [0, 80, 808]}

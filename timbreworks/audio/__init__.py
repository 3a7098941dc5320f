"""Signal code: files, levels, spectrograms and phase. It knows nothing of models or training."""

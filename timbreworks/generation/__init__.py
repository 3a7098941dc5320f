"""Sampling from a WaveNet decoder: compiled for a CPU, in plain PyTorch for a GPU, and in stretches."""

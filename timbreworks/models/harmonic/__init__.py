"""The causal timbre autoencoder, whose decoder drives a synthesiser of harmonics and filtered noise.

Floors here are `clamp(min=...)`, never a small sum: the ONNX optimiser would drop such a term as zero.
"""

"""The causal timbre autoencoder, whose decoder drives a synthesiser of harmonics and filtered noise."""

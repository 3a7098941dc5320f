"""Training and evaluating the timbre autoencoder."""

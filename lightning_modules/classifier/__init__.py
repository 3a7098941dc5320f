"""Training and evaluating sound classifiers."""

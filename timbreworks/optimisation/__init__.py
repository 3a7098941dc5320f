"""Optimisation transfer: one engine of representation, extractor, loss, start, optimiser and phase."""

"""Trained models in use. They load from a run folder with no Lightning and no pickle."""

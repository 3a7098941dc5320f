"""Measures of finished audio. They use nothing of the models that made it."""

"""Training and evaluating the WaveNet translator."""

"""A sweep's spec: its settings and its search space."""

"""LightningModules and callbacks. Settings and checks import without Lightning, which is slow to load."""

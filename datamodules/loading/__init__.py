"""LightningDataModules: from a prepared dataset to batches."""

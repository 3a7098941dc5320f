"""Corpus readers, the shard writer and LightningDataModules. Its public function is `prepare`."""

from datamodules.preparation import prepare

__all__ = ["prepare"]

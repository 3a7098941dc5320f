"""Corpus layouts, prepared datasets and LightningDataModules."""

from datamodules.corpora.entries import Entry, Skipped
from datamodules.corpora.listing import Layout, Listing
from datamodules.preparation import prepare

__all__ = ["Entry", "Layout", "Listing", "Skipped", "prepare"]

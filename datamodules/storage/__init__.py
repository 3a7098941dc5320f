"""A prepared dataset: its shards and index, on disk or remote."""

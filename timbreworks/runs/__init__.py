"""The run folder: the one record of a training run or a sweep."""

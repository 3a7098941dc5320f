"""The two listening studies of Mor and others (2018): opinion scores, and the line-up."""

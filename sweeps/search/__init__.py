"""Which trials to run, and how to rank them."""

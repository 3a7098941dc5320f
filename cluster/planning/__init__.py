"""`plan`: what a training job will need, before it is queued."""

"""Running trials on Ray Tune."""

DRIVER_MODULE = __name__

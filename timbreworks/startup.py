"""A quicker start and end for the processes that are ours alone: the command, ranks and trials."""

import atexit
import functools
import gc


@functools.cache
def spare_the_collector() -> None:
    """Call it before the heavy imports.

    torch and Lightning leave a million lasting objects. Full collections go through them again and again
    while they load, and once more at exit, for a fifth of the start-up. Young cycles are collected as ever.
    """
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)

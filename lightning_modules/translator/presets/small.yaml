# The defaults: the parallel design at 16 kHz, which learns two instruments within minutes on two cores.

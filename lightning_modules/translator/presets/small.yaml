# The defaults: two instruments at 8 kHz within 20 minutes on two cores, with aids that the paper lacks.

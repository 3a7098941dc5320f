# The defaults: causal, at 44.1 kHz. A few minutes of one instrument, learnt in two minutes on two cores.

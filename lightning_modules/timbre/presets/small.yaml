# The defaults: a minute or two of one instrument within five minutes on two cores, at any pitch in range.

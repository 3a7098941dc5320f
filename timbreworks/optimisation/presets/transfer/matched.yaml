# The default of release 0.1: every bin is optimised, from matched frames of the style. Up to 11 kHz.
start: matched

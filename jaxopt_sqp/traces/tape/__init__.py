"""Run scalar work and its sparse derivatives from tapes, so that XLA need not compile them.

A tape is a list of instructions on single numbers. XLA compiles only the short loop that walks down
the list, and each instruction works on many points at once.
"""

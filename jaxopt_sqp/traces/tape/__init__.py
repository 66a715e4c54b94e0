"""A small function and its sparse derivatives as lists of instructions, run on many points."""

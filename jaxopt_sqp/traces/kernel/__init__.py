"""Compile a solve to a few native functions on the CPU, which are called kernels.

`primitive.py` is the entry point. `rewrite.py` and `reuse.py` adapt a program to suit a kernel,
`sizes.py` says which operations a kernel can hold, and `partition.py` cuts the program into
kernels.
"""

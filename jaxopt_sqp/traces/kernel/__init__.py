"""Compile a solve to a few native functions on the CPU."""

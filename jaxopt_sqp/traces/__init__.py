"""All the code that reads or rewrites a *trace*, which is the jaxpr of a function.

This includes the cache, which finds compiled code by its trace, and the *shortcuts*, each of which
replaces JAX's own way of doing something by a faster one. `table.py` lists the primitives that each
shortcut may handle, and docs/traces.md gives an overview.
"""

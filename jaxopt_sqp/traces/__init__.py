"""All that reads or rewrites a jaxpr: the cache, and the shortcuts that `table.py` admits."""

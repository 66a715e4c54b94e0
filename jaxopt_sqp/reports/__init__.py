"""Lay out results for people to read: the names of their entries, and tables as text or HTML."""

"""The pieces of `InteriorPoint`."""

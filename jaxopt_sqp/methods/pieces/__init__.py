"""The pieces that the steps of several methods are written with."""

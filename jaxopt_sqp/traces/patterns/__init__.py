"""Find which entries of a derivative can be other than zero."""

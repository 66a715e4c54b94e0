"""Which derivatives of a traced problem can be other than zero, and how to get them all at once."""

"""The methods, one to a file, and ways to run one after another."""

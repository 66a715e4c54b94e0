"""What `multistart` and `global_search` are made of: starts, a population, and distinct optima."""

"""Linear algebra for control problems, stored by time step and solved by the Riccati recursion."""

"""What makes a point a solution: the KKT test, and the active set and curvature there."""

"""`GRG`, `GradientProjection` and `FeasibleDirections`, which keep their iterates feasible."""

"""The penalty, augmented Lagrangian and barrier methods, with their inner minimisers."""

"""The mathematics of a nonlinear fit: the objective, the two stages, and each problem's status."""

"""A residual of many unknowns, as values and a sparse Jacobian. All is real, in float64, and on the host."""

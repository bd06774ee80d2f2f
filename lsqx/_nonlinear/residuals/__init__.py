"""`least_squares`: one problem, given as a residual."""

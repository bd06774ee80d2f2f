"""One large sparse least-squares problem, factorised by SciPy's SuperLU. All is real, in float64, and on the host."""

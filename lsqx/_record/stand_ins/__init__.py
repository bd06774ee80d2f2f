"""What a model is given in place of arrays while it is recorded, and what NumPy's and SciPy's functions do to it."""

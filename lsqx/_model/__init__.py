"""A user's function as values and a Jacobian: recorded, traced by JAX, or called."""

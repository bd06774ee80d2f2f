"""A user's function as a JAX program, evaluated across a tile."""

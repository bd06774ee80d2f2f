"""JAX's operations beyond the standard, in the forms that XLA compiles best."""

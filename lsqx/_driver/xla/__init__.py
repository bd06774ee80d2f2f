"""Running a plan on JAX: tiles from the host, or one program with its shardings and derivatives."""

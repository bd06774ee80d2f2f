"""The loops of a kernel: over its observations, its steps and its problems."""

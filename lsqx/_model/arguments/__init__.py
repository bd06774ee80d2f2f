"""Adapters between the arguments that the solver holds and those that a model takes."""

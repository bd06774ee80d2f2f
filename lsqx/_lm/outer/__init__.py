"""Loops around the solver: over several starts, over shared parameters, and along a profile."""

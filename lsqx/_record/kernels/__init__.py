"""Tracing a kernel: the solver itself, run once on arrays whose entries are expressions."""

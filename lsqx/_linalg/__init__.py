"""Factorisations of stacks, with the batch on the last axis. A failure stays within its own problem."""

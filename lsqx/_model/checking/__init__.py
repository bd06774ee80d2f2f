"""Holding each fast way of evaluating a model to what the function itself gives."""

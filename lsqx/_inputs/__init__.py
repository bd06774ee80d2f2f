"""Checking and broadcasting arguments, once, at the door."""

"""Evaluating and fitting the bases."""

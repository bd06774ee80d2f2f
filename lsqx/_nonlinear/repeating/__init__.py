"""Calls that come again and again. What was worked out for one serves the next."""

"""Starts, arrays of parameters and ties, from the forms that a call may have to plain ones."""

"""What is known besides the data, from a call's arguments to the solver's operands and functions."""

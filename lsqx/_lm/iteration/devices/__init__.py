"""What a policy may add to plain Levenberg–Marquardt."""

"""What is done with a finished `Fit`, where that needs more than its own arrays."""

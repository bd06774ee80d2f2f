"""What a `Fitter` holds: its call as it was, and the way that each form of data has taken."""

"""Whether a model is still what it was, and keeping it so."""

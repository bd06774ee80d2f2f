"""One graph of expressions, for models and kernels alike, and its derivatives. It does not know who runs it."""

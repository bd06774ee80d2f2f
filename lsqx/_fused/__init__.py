"""A traced kernel as machine code, which keeps a problem in the cache from its first step to its last."""

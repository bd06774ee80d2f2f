"""`lstsq` for a sparse matrix with many unknowns."""

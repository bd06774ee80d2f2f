"""`lstsq` for a sparse matrix with many unknowns, by the LSMR of its own library, SciPy or CuPy."""

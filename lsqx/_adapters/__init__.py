"""Thin layers over the solvers for SciPy's interface, Dask and xarray. Optional packages are imported on use."""

"""xarray in, xarray out: arguments are aligned by the names of their dimensions, and the fields keep them."""

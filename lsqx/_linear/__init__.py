"""Linear least squares, with the rows at hand or accumulated."""

"""Square systems that are not least squares: band, tridiagonal, indefinite and Toeplitz ones."""

"""One large nonlinear problem with a sparse Jacobian: the usual controller, with another linear system."""

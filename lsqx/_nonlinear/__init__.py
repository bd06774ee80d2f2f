"""Nonlinear least squares: models and their Jacobians, losses, the step, and when to stop."""

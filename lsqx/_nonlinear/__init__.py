"""From a call of `fit` or `least_squares` to a plan, and from its outputs to a `Fit`."""

"""The other functions of a fit, prepared as its model is: ties, priors, constraints and likelihoods."""

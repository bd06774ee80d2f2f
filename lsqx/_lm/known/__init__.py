"""What is known besides the data: likelihoods, constraints and ties, as the solver meets them."""

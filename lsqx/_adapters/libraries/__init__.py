"""lmfit's and astropy's models and parameters. They are read once into values of our own, and never imported."""

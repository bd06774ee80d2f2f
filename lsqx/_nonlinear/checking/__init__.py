"""The check at the answers: what a solver found, against the function that the user wrote."""

"""The stages for hard problems: their attempts, their starts and units, and the verdict on each."""

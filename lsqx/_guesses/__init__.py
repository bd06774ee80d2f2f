"""Starts for the ready models. Linearisation or moments give the shape, and a linear fit the amplitudes."""

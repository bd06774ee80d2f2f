"""Linear problems within bounds and inequalities.

Their minimum lies on a *face*: some unknowns and rows are at their limits, and the others solve a plain problem.
"""

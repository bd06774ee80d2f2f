"""A call whose data are not all in memory. A *walk* visits its blocks, and each kind of fit is written once on that."""

"""Pictures of fits. They need matplotlib, from the `plot` extra."""

from ._plots.curve import curve
from ._plots.maps import maps

__all__ = ["curve", "maps"]

"""Forward derivatives for eager libraries: a model is run once on symbols, and the record is differentiated."""

from .derivatives import differentiate
from .program import Program
from .symbols import Graph, NotElementwise, Symbol

__all__ = ["Graph", "NotElementwise", "Program", "Symbol", "differentiate"]

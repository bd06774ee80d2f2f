"""What a walk offers. There is one for files, which works at once, and one for Dask, which makes a graph."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from ..._inputs.calls import FitCall, LstsqCall
from ..._result.fit import Result

Solvable = TypeVar("Solvable", FitCall, LstsqCall)
Ask = Callable[[Callable[[Any], Any]], list[Any]]  # it gives a function's value on the call of every block


class Walk(Protocol):
    @staticmethod
    def is_tall(call: Solvable) -> bool:
        """Whether one problem's observations lie in several blocks."""
        ...

    @staticmethod
    def each(call: Solvable, solve: Callable[[Solvable], Result]) -> Result:
        """Solves each block of the batch by itself."""
        ...

    @staticmethod
    def steered(
        call: FitCall, iterate: Callable[[FitCall, Ask], Any], finish: Callable[[Any, FitCall], Result]
    ) -> Result:
        """`iterate` runs once, and asks the blocks of the batch as often as it likes. Each is then finished with what
        it found."""
        ...

    @staticmethod
    def summed(call: LstsqCall) -> Result:
        """Accumulates the blocks of rows, and solves from their sum."""
        ...

    @staticmethod
    def streamed(call: FitCall, solve: Callable[[FitCall, Ask], Result]) -> Result:
        """`solve` gets one problem after another, and asks the blocks of its rows as often as it likes."""
        ...

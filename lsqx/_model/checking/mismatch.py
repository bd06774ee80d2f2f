"""What happens when a fast route is found to differ from the user's function: the next plainer one is taken."""

from collections.abc import Callable, Mapping
from typing import Literal, TypeVar

from ..._inputs.warn import warn_once

Result = TypeVar("Result")
Way = Literal["kernel", "record", "broadcast", "trace"]
Distrust = Mapping[Way, str]  # the ways that are closed to a call, each with what differed


class Mismatch(Exception):
    def __init__(self, way: Way, difference: str) -> None:
        super().__init__(way, difference)
        self.way, self.difference = way, difference


def by_plainer_routes(attempt: Callable[[Distrust], Result], must_compile: bool = False) -> Result:
    """The first result that passes its check. Each attempt is told which ways have failed theirs."""
    distrust: dict[Way, str] = {}
    while True:
        try:
            result = attempt(distrust)
            break
        except Mismatch as mismatch:
            assert mismatch.way not in distrust
            distrust[mismatch.way] = mismatch.difference
            if must_compile:
                raise ValueError(
                    f"compile=True, but {mismatch.difference}. Leave compile out, and a plainer route is taken"
                ) from None
    if distrust:
        warn_once(
            "mismatch",
            f"{next(iter(distrust.values()))}. So lsqx has done the work again by a plainer route, which is right "
            "but slower. The manual's page on models says what causes this.",
        )
    return result

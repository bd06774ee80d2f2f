"""lmfit's `Parameters`, and a model's hints of them. Asking lmfit for a tied value would run its text, so none is."""

import math
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._backend import Foreign
from ..._inputs.arrays import ArrayLike
from ..._stored import stored_as
from .described import ByName, Entry, Listed
from .expressions import Expression, parsed


@stored_as("ExprRule")
class _Rule(NamedTuple):
    expression: Expression

    @property
    def clips(self) -> bool:
        return True

    def among(self, names: Sequence[str], tied: Collection[str]) -> ByName:
        term = self.expression.among(names)
        return ByName(term, term.names)


def _kind(name: str) -> Foreign:
    return getattr(sys.modules.get("lmfit"), name, ())


def has_parameters(p0: ArrayLike) -> bool:
    if "lmfit" not in sys.modules or not isinstance(p0, Mapping):
        return False
    kind = _kind("Parameter")
    return any(isinstance(entry, kind) for entry in p0.values())


def usual_symbols() -> Mapping[str, Foreign]:
    return _kind("Parameters")()._asteval.symtable


def listed(p0: Foreign) -> Listed:
    is_whole = isinstance(p0, _kind("Parameters"))
    own = {name: p for name, p in p0.items() if isinstance(p, _kind("Parameter"))}
    symbols = p0._asteval.symtable if is_whole else usual_symbols() if any(p.expr for p in own.values()) else {}
    entries = {
        name: entry_of(name, symbols, None if p.expr else p.value, p.min, p.max, p.vary, p.expr)
        for name, p in own.items()
    }
    return Listed(entries, {name: entries[name].start if name in own else p0[name] for name in p0}, is_whole)


def entry_of(
    name: str,
    symbols: Mapping[str, Foreign],
    value: Foreign = None,
    min: float | None = None,
    max: float | None = None,
    vary: bool = True,
    expr: str | None = None,
    **unused: object,
) -> Entry:
    """The arguments are named as the hints are."""
    lower, upper = -math.inf if min is None else float(min), math.inf if max is None else float(max)
    if expr:
        return Entry(None, lower, upper, rule=_Rule(parsed(expr, symbols, repr(name))))
    # A parameter that was given no value has minus infinity.
    if value is None or value == -math.inf:
        return Entry(None, lower, upper, not vary)
    start = value if isinstance(value, complex) else float(np.clip(float(value), lower, upper))
    return Entry(start, lower, upper, not vary)

"""Whether a model that was prepared for one call will do for another. It will if it makes the same record."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._backend import NUMPY, Tile, replace
from ..._record.program import Program
from ..._record.record import Record
from ..called import Called, PlainCall
from ..context import Context, PreparedModel, Varying
from ..recorded import RecordedCurve
from ..recording import graph_for, record


class Trail(NamedTuple):
    """All that a record says, without what keeps the model alive."""

    steps: list[tuple[Hashable, ...]]
    outputs: list[int]
    constants: Tile
    name: str
    literals: list[complex]

    @classmethod
    def of(cls, recorded: Record) -> Self:
        graph = recorded.graph
        return cls(
            graph.steps,
            [symbol.serial for symbol in recorded.outputs],
            dict(graph.constants),
            graph.name,
            list(graph.literals),
        )

    def begins_with(self, other: "Trail") -> bool:
        """Derivatives add to a graph, and change nothing that was in it."""
        is_same = other.outputs == self.outputs and other.steps == self.steps[: len(other.steps)]
        return is_same and all(array.shape == self.constants[key].shape for key, array in other.constants.items())

    def changed_numbers(self, other: "Trail") -> Varying:
        """Where the other does the same operations on other numbers."""
        if other.outputs != self.outputs or any(a[0] != b[0] for a, b in zip(self.steps, other.steps)):
            return frozenset()
        pairs = enumerate(zip(self.literals, other.literals))
        return frozenset((self.name, place) for place, (a, b) in pairs if repr(a) != repr(b))


def trails_of(calls: Sequence[PlainCall], context: Context, x: Tile) -> list[Trail] | None:
    """Of the model and any Jacobian, as they are now. None if they have no record."""
    tile = {key: array.reshape(-1, array.shape[-1])[:1].T for key, array in x.items()}
    shapes = {"the model": (context.rows,), "jac": (context.rows, len(context.complex_params))}
    try:
        records = [
            record(call, graph_for(what, context), shape, context, tile, may_merge=True)
            for call, (what, shape) in zip(calls, shapes.items())
        ]
    except Exception:
        return None
    return None if any(own.graph.needs_values for own in records) else list(map(Trail.of, records))


class Recalled(NamedTuple):
    model: PreparedModel  # without the user's functions
    trails: list[Trail]

    @classmethod
    def of(cls, model: PreparedModel) -> Self | None:
        """None unless it was recorded from NumPy code."""
        if not model.records or any(own.tangent is not None for own in model.records):
            return None
        bare = calling(model._replace(records=()), [_absent] * len(model.records))
        return cls(bare, list(map(Trail.of, model.records)))

    def updated(self, trails: list[Trail]) -> PreparedModel | None:
        """The model that has these records, with their constants. None if it must be prepared anew."""
        if not all(own.begins_with(other) for own, other in zip(self.trails, trails)):
            return None
        model, changed = self.model, dict[str, np.ndarray]()
        for own, other in zip(self.trails, trails):
            changed |= {key: a for key, a in other.constants.items() if a.tobytes() != own.constants[key].tobytes()}
        if not changed:
            return model
        if not self._takes_any_constants:
            return None
        constants = {key: o._replace(array=changed.get(key, o.array)) for key, o in model.constants.items()}
        tile = {key: array[..., None] for key, array in changed.items()}
        shortcuts = tuple(replace(shortcut, constants=shortcut.constants | tile) for shortcut in model.shortcuts)
        return model._replace(constants=constants, shortcuts=shortcuts)

    @property
    def _takes_any_constants(self) -> bool:
        """Only where observations mix do the derivatives look at the values of constants, or bring their own."""
        curve, programs = self.model.curve, [shortcut.function for shortcut in self.model.shortcuts]
        is_sparse = isinstance(curve, RecordedCurve) and curve.is_sparse
        return not is_sparse and all(isinstance(own, Program) and own.is_elementwise for own in programs)


def calling(model: PreparedModel, calls: Sequence[PlainCall]) -> PreparedModel:
    """To be checked against these functions, on the host."""
    shortcuts = []
    for shortcut, call in zip(model.shortcuts, calls, strict=True):
        (plain,) = shortcut.references
        assert isinstance(plain, Called) and model.context is not None and model.context.placement.backend is NUMPY
        shortcuts.append(replace(shortcut, references=(replace(plain, call=call),)))
    return model._replace(shortcuts=tuple(shortcuts))


def _absent(xs: list[np.ndarray], params: list[np.ndarray]) -> np.ndarray:
    raise AssertionError("each call brings its own functions")

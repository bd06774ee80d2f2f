"""Making one operation on a vector out of the same operation on many single numbers, as a loop over x leaves them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .operations import LEAVES, MIXING
from .symbols import ModelGraph, Symbol

Column = tuple[Any, ...]  # an operand of each of the operations: symbols of one number, or literals


def rolled(graph: ModelGraph, entries: Sequence[Symbol]) -> Symbol:
    """The vector of these numbers, or the one number that they all are."""
    done: dict[object, Any] = {}
    todo: list[Column] = [tuple(entries)]
    while todo:
        column = todo[-1]
        operands = _operands_if_alike(column)
        waiting = [part for part in operands or () if _key(part) not in done]
        if waiting:
            todo += waiting
        elif operands is None:
            done[_key(todo.pop())] = _gathered(graph, column)
        else:
            done[_key(todo.pop())] = graph.record(column[0].operation, *(done[_key(part)] for part in operands))
    return done[_key(tuple(entries))]


def _key(column: Column) -> tuple[object, ...]:
    return tuple(item.serial if isinstance(item, Symbol) else repr(item) for item in column)


def _operands_if_alike(column: Column) -> list[Column] | None:
    first = column[0]
    if not all(isinstance(item, Symbol) for item in column) or len(set(_key(column))) == 1:
        return None
    # Numbers of unequal heights may each be made from the one before, and no vector can work those out at once.
    if first.operation in LEAVES or any((i.operation, i.height) != (first.operation, first.height) for i in column):
        return None
    operands = list(zip(*(item.operands for item in column)))
    shared = operands[:1] if first.operation == "lookup" else operands[1:] if first.operation == "narrow" else []
    is_entrywise = first.operation not in MIXING or first.operation == "lookup"
    return operands if is_entrywise and all(len(set(_key(part))) == 1 for part in shared) else None


def _gathered(graph: ModelGraph, column: Column) -> Any:
    if len(set(_key(column))) == 1:
        return column[0]
    known = [graph.known(item) if isinstance(item, Symbol) else item for item in column]
    if all(value is not None for value in known):
        return graph.symbol(np.array(known))
    keys = _key(column)
    distinct = dict(zip(keys, column))
    if len(column) > 2 * len(distinct):  # as after indexing by pairs: each number is stacked once, and read
        places = {key: place for place, key in enumerate(distinct)}
        vector = graph.lookup(graph.stack(list(distinct.values())), np.array([places[key] for key in keys]))
    else:
        vector = graph.stack(column)
    return graph.as_test(vector) if getattr(column[0], "kind", None) == "bool" else vector

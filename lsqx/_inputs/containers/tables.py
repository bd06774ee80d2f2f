"""Predictors that a model reads by name: a DataFrame, a dict, a structured array, an astropy Table or a Dataset."""

from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np

from ..._backend import Foreign
from ..._stored import stored_as
from .kinds import derives_from


@stored_as("Table")
class Table(tuple[Foreign, ...]):
    """Several predictors, with their names."""

    names: tuple[str, ...]

    @classmethod
    def of(cls, names: Iterable[str], columns: Iterable[Foreign]) -> Self:
        table = cls(columns)
        table.names = tuple(names)
        return table


class Columns(dict[str, Foreign]):
    """What the model gets."""

    def __missing__(self, name: str) -> Foreign:
        raise KeyError(f"the model reads {name!r} from x, but the columns that it can have are {list(self)}")

    def __getattr__(self, name: str) -> Foreign:
        if name in self:
            return self[name]
        raise AttributeError(f"x has no column {name!r}. A model reads a table by its columns' names alone, as x['u']")


def column_names(value: Foreign) -> tuple[str, ...] | None:
    if isinstance(value, Mapping):
        names = tuple(value)
    elif derives_from(value, "DataFrame"):
        names = tuple(value.columns)
    else:
        is_table = isinstance(value, np.ndarray) or hasattr(value, "colnames")
        names = (value.dtype.names or ()) if is_table else ()
    return names if names and all(isinstance(name, str) for name in names) else None


def picked(table: Foreign, names: tuple[str, ...]) -> Table:
    lacking = [name for name in names if name not in (column_names(table) or ())]
    if lacking:
        raise ValueError(f"x must be a table with the columns {list(names)}, but it lacks {lacking[0]!r}")
    return Table.of(names, (table[name] for name in names))

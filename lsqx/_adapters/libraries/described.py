"""What another library says of a model and its parameters, as it was when it was read."""

import inspect
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from ..._backend import Array, Foreign
from ..._inputs.arrays import ArrayLike
from ..._inputs.containers.tables import Columns
from ..._model.signature import Signature
from ..._stored import stored_as

Known = Mapping[str, Array]  # the values of parameters, by name


class Formula(Protocol):
    def value(self, known: Known) -> Array: ...


@stored_as("TieByName")
@dataclass(frozen=True, eq=False)
class ByName:
    """A formula, as an entry of `tied`."""

    formula: Formula
    reads: tuple[str, ...]

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.Signature([inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in self.reads])

    def __call__(self, /, **known: Array) -> Array:
        return self.formula.value(known)


class Rule(Protocol):
    """A tie, in its library's form."""

    @property
    def clips(self) -> bool:
        """Whether its parameter's bounds clip its value, and so do not hold the parameters that it reads."""
        ...

    def among(self, names: Sequence[str], tied: Collection[str]) -> ByName: ...


@stored_as("ParameterEntry")
class Entry(NamedTuple):
    start: ArrayLike = None
    lower: float = -math.inf
    upper: float = math.inf
    is_fixed: bool = False
    rule: Rule | None = None
    unit: Foreign = None


@stored_as("ListedParameters")
@dataclass(frozen=True, eq=False)
class Listed:
    """A `p0` that held lmfit's parameters."""

    entries: dict[str, Entry]  # of those
    starts: dict[str, ArrayLike]  # of all, in order
    is_whole: bool  # it was a `Parameters`, which takes the place of a model's hints
    shape: ClassVar[tuple[int, ...]] = ()  # it has no axes that a batch could be confused with


class Node(Protocol):
    """A model, or a part of one."""

    def values(self, inputs: Any, known: Known) -> Any: ...


class Tree(Protocol):
    """A whole model."""

    def among(self, names: Sequence[str]) -> tuple[tuple[str, ...], Node]:
        """Which of these parameters it takes, after all that it needs; and itself, ready to take them."""
        ...


class DataCheck(Protocol):
    def check(self, x: ArrayLike, y: ArrayLike) -> None: ...


@stored_as("LibraryModel")
@dataclass(frozen=True, eq=False)
class Flat:
    """The model that is fitted: a function of `x` and these parameters."""

    node: Node
    names: tuple[str, ...]

    @property
    def flat_signature(self) -> Signature:
        return Signature.of_names(self.names)

    def __call__(self, x: ArrayLike, /, *params: Array) -> Array:
        return self.node.values(x, dict(zip(self.names, params, strict=True)))


@stored_as("DescribedModel")
@dataclass(frozen=True, eq=False)
class Described:
    """It becomes a `Flat` with a call, whose `p0` may bring more parameters."""

    tree: Tree
    entries: dict[str, Entry]
    __name__: str
    refusal: str = ""  # of a call whose `p0` is not a whole `Parameters`
    units: DataCheck | None = None

    def flat(self, names: Sequence[str]) -> Flat:
        taken, node = self.tree.among(names)
        return Flat(node, taken)

    def __call__(self, x: ArrayLike, /, **known: Array) -> Array:
        return self.tree.among(list(known))[1].values(x, known)


def predictors(x: ArrayLike, names: Sequence[str]) -> list[Array]:
    """A value for each of the model's inputs."""
    if isinstance(x, Columns):
        return [x[name] for name in names]
    is_several = isinstance(x, tuple) or (len(names) > 1 and np.ndim(x) > 1)
    count = len(x) if is_several else 1
    if count != len(names):
        raise ValueError(f"x must hold the model's {len(names)} predictors ({', '.join(names)}), but it has {count}")
    return [x[i] for i in range(count)] if is_several else [x]

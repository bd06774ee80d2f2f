"""The special functions of SciPy and CuPy, recognised without importing either."""

import importlib
import sys
from dataclasses import dataclass

import numpy as np

from .types import Array, Foreign, Ufunc


@dataclass(frozen=True)
class SpecialKernel:
    """A function of `cupyx.scipy.special`, as a ufunc that takes host arrays too: a record is checked on those."""

    kernel: Foreign
    name: str

    @classmethod
    def of(cls, kernel: Foreign) -> "SpecialKernel | None":
        members = vars(sys.modules.get("cupyx.scipy.special", sys))
        return next((cls(kernel, name) for name, member in members.items() if member is kernel), None)

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, *operands: Array) -> np.ndarray:
        cupy = sys.modules["cupy"]
        return self.kernel(*(cupy.asarray(o) if isinstance(o, np.ndarray) else o for o in operands)).get()


def sibling(ufunc: Ufunc, name: str) -> Ufunc:
    """Another special function, of the same library."""
    kernel = getattr(sys.modules["cupyx.scipy.special"], name, None) if isinstance(ufunc, SpecialKernel) else None
    return SpecialKernel(kernel, name) if kernel else getattr(importlib.import_module("scipy.special"), name)


def special_name(ufunc: Ufunc) -> str | None:
    """Its name in `scipy.special`, if it is from there or from CuPy's copy."""
    is_scipys = getattr(sys.modules.get("scipy.special"), ufunc.__name__, None) is ufunc
    return ufunc.__name__ if is_scipys or isinstance(ufunc, SpecialKernel) else None


def library_name(ufunc: Ufunc) -> str | None:
    """Its name in NumPy or among the special functions. A user's own has none, since its name says nothing of it."""
    return ufunc.__name__ if getattr(np, ufunc.__name__, None) is ufunc else special_name(ufunc)

"""The names under which pickles find lsqx's classes and functions, wherever in the package those are defined.

A name here, and the fields of its class, are part of the stored format: add to them, but never change one.
"""

from collections.abc import Callable
from typing import TypeVar

Thing = TypeVar("Thing", bound=Callable[..., object])


def public(thing: Thing) -> Thing:
    """For a class that `lsqx` exports."""
    thing.__module__ = "lsqx"
    return thing


def stored_as(name: str) -> Callable[[Thing], Thing]:
    def register(thing: Thing) -> Thing:
        globals()[name], thing.__qualname__ = public(thing), f"_stored.{name}"
        return thing

    return register

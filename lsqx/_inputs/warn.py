"""Warnings that point at the caller's own line."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

Said = dict[str, object]  # the topics of which a call has warned
_said: ContextVar[Said | None] = ContextVar("said", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "lsqx":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def warn_once(topic: str, message: str) -> None:
    """Unless another part of the same call has warned of this."""
    said, mine = _said.get(), object()
    if said is None or said.setdefault(topic, mine) is mine:
        warn(message)


@contextlib.contextmanager
def as_one_call(said: Said) -> Iterator[None]:
    """For the blocks of a call. Those that run in other threads are given the same `said`."""
    outer = _said.get()
    token = _said.set(said if outer is None else outer)
    try:
        yield
    finally:
        _said.reset(token)

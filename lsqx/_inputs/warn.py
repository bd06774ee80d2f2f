"""Warnings that point at the caller's own line."""

import sys
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "lsqx":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)

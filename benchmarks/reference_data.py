"""Readers for the public data sets, which the tests use too. `LSQX_REFERENCE_DATA` names their folder."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

NONLINEAR = [
    "Bennett5",
    "BoxBOD",
    "Chwirut1",
    "Chwirut2",
    "DanWood",
    "ENSO",
    "Eckerle4",
    "Gauss1",
    "Gauss2",
    "Gauss3",
    "Hahn1",
    "Kirby2",
    "Lanczos1",
    "Lanczos2",
    "Lanczos3",
    "MGH09",
    "MGH10",
    "MGH17",
    "Misra1a",
    "Misra1b",
    "Misra1c",
    "Misra1d",
    "Nelson",
    "Rat42",
    "Rat43",
    "Roszman1",
    "Thurber",
]
LINEAR = [
    "Filip",
    "Longley",
    "NoInt1",
    "NoInt2",
    "Norris",
    "Pontius",
    "Wampler1",
    "Wampler2",
    "Wampler3",
    "Wampler4",
    "Wampler5",
]


def folder() -> Path | None:
    path = os.environ.get("LSQX_REFERENCE_DATA")
    return Path(path) if path and Path(path).is_dir() else None


class Certified(NamedTuple):
    model: Any  # for a linear set, the design matrix
    x: Any
    y: np.ndarray
    params: np.ndarray
    stderr: np.ndarray
    starts: Any = None


def _lines(kind: str, name: str) -> list[str]:
    return (folder() / "nist" / kind / f"{name}.dat").read_text().splitlines()


def _numbers(lines: list[str], pattern: str) -> np.ndarray:
    return np.array([found[1].split() for line in lines if (found := re.match(pattern, line))], float)


def nonlinear(name: str, xp: Any = np) -> Certified:
    """The model is compiled from the formula in the file."""
    lines = _lines("nonlinear", name)
    table = _numbers(lines[:60], r"\s*b\d+\s*=((\s+\S+){4})")
    y, *x = np.loadtxt(lines[60:]).T
    formula = re.search(r"(?:y|log\[y\])\s+=(.*?)\+\s+e\s", " ".join(lines[30:40]) + " ")[1]
    formula = formula.replace("[", "(").replace("]", ")").replace("x1", "x[0]").replace("x2", "x[1]")
    names = ", ".join(f"b{i + 1}" for i in range(len(table)))
    functions = {key: getattr(xp, key) for key in ("exp", "sin", "cos", "arctan", "pi")}
    model = eval(f"lambda x, {names}: {formula}", functions)
    y = np.log(y) if name == "Nelson" else y
    return Certified(model, tuple(x) if x[1:] else x[0], y, table[:, 2], table[:, 3], table[:, :2].T)


def linear(name: str) -> Certified:
    lines = _lines("linear", name)
    params, stderr = _numbers(lines[:60], r"\s*B\d+((\s+[-\d.E+]+){2})\s*$").T
    y, *x = np.loadtxt(lines[60:]).T
    if name == "Longley":
        design = np.column_stack([np.ones_like(y), *x])
    else:
        design = x[0][:, None] ** (np.arange(len(params)) + name.startswith("NoInt"))
    return Certified(design, x[0], y, params, stderr)


def digits(found: Any, certified: np.ndarray, most: float = 11) -> float:
    """The correct digits of the worst entry."""
    error = np.max(np.abs(np.asarray(found) - certified) / np.where(certified == 0, 1, np.abs(certified)))
    return float(np.clip(-np.log10(max(error, 1e-300)), 0, most)) if np.isfinite(error) else 0.0


def real(name: str) -> Any:
    return np.load(folder() / "real" / f"{name}.npz")


def impedance(f, L, R0, R1, t1, a1, R2, t2, a2, A, aw):
    s = 2j * np.pi * f
    return s * L + R0 + R1 / (1 + (s * t1) ** a1) + R2 / (1 + (s * t2) ** a2) + A / s**aw


IMPEDANCE_START = np.array([3e-7, 0.3, 0.3, 3e-4, 0.6, 0.4, 5e-3, 0.8, 0.1, 0.6])
IMPEDANCE_BOUNDS = (np.zeros(10), np.array([np.inf] * 4 + [1, np.inf, np.inf, 1, np.inf, 1]))


def impedance_by_scipy(f: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The χ² that bounded SciPy reaches for each spectrum."""
    from scipy import optimize

    def misfit(params, y):
        return (impedance(f, *params) - y).view(float)

    options = {"bounds": IMPEDANCE_BOUNDS, "x_scale": IMPEDANCE_START}
    return np.array([2 * optimize.least_squares(misfit, IMPEDANCE_START, args=(y,), **options).cost for y in spectra])

"""A `Fit` in words."""

import textwrap
from collections.abc import Sequence

import numpy as np

from .._backend import backend_of
from .reader import Readable
from .status import Status

_MOST_ROWS = 20
_WIDTH = 100


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_ROWS]) + (", ..." if len(names) > _MOST_ROWS else "")


def on_host(fit: Readable, name: str) -> np.ndarray:
    value = fit._field(name)
    return backend_of(value).to_host(value)


def describe(fit: Readable) -> str:
    status = on_host(fit, "status")
    lines = _one_problem(fit, Status(int(status))) if status.ndim == 0 else _batch(fit, status)
    return "\n".join(lines)


def _one_problem(fit: Readable, status: Status) -> list[str]:
    chi2, dof, n_obs, rank, steps = (on_host(fit, k)[()] for k in ("chi2", "dof", "n_obs", "rank", "iterations"))
    values, held = (on_host(fit, name)[:_MOST_ROWS] for name in ("params", "at_bound"))
    has_errors = fit._reader.has_errors
    errors = [f"± {_number(e, 3)}" for e in on_host(fit, "stderr")[:_MOST_ROWS]] if has_errors else [""] * len(values)
    rows = [[_number(value), error, "at bound" * bool(rests)] for value, error, rests in zip(values, errors, held)]
    facts = f"  chi2 {chi2:.6g}, dof {dof}, observations {n_obs}, rank {rank}"
    lines = [
        f"Fit: {status.name}",
        *_table(fit.names, rows),
        facts + (f", iterations {steps}" if steps else ""),
    ]
    return lines if status == Status.SUCCESS else [*lines, f"  {fit._field('message')}"]


def _batch(fit: Readable, status: np.ndarray) -> list[str]:
    lines = [f"Fit of {status.size:,} problems, batch shape {status.shape}"]
    counts = np.bincount(status.ravel(), minlength=len(Status))
    lines += [f"  {code.name:<16}{counts[code]:>10,}" for code in Status if counts[code]]
    good = on_host(fit, "params")[status == Status.SUCCESS][:, :_MOST_ROWS]
    if len(good):
        spread = np.percentile(good.real, [50, 5, 95], axis=0)
        if np.iscomplexobj(good):
            spread = spread + 1j * np.percentile(good.imag, [50, 5, 95], axis=0)
        rows = [[_number(value, 4) for value in column] for column in spread.T]
        lines += _table(fit.names, rows, ["successes", "median", "5%", "95%"])
    reason = fit._route and fit._route.reason
    return [
        *lines,
        *textwrap.wrap(
            f"route: {fit.route}" + f"; {reason}." * bool(reason), _WIDTH, initial_indent="  ", subsequent_indent="    "
        ),
    ]


def _number(value: complex, digits: int = 7) -> str:
    return f"{value if value.imag else value.real:.{digits}g}"


def _table(names: Sequence[str], rows: list[list[str]], header: list[str] | None = None) -> list[str]:
    cells = [header] * bool(header) + [[name, *row] for name, row in zip(names[:_MOST_ROWS], rows)]
    widths = [max(len(cell) for cell in column) for column in zip(*filter(None, cells))]
    lines = ["  " + "  ".join(c.ljust(width) for c, width in zip(row, widths)).rstrip() for row in cells if row]
    return lines + [f"  ... and {len(names) - _MOST_ROWS} more"] * (len(names) > _MOST_ROWS)

"""A `Fit` in words: as text, or as a table for a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend import backend_of
from .reader import Readable
from .status import MESSAGES, Status, is_minimum

_MOST_ROWS = 20
_WIDTH = 100
_MOST_DIGITS = 12
_ROUNDING_ULPS = 16  # a range within this is not worth digits


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_ROWS]) + (", ..." if len(names) > _MOST_ROWS else "")


def on_host(fit: Readable, name: str) -> np.ndarray:
    value = fit._field(name)
    return backend_of(value).to_host(value)


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]  # each starts with its name
    needs_header: bool = True  # in text, where a ± can say as much


class Report(NamedTuple):
    title: str
    tables: tuple[Table, ...] = ()
    notes: tuple[str, ...] = ()

    def as_text(self) -> str:
        lines = [self.title]
        for table in self.tables:
            cells = [table.header] * table.needs_header + table.rows
            widths = [max(map(len, column)) for column in zip(*cells)]
            lines += ["  " + "  ".join(c.ljust(width) for c, width in zip(row, widths)).rstrip() for row in cells]
        for note in self.notes:
            lines += textwrap.wrap(note, _WIDTH, initial_indent="  ", subsequent_indent="    ")
        return "\n".join(lines)

    def as_html(self) -> str:
        def tagged(tag: str, text: str) -> str:
            return f"<{tag}>{html.escape(text)}</{tag}>"

        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + tagged("th", cells[0]) + "".join(tagged(tag, cell) for cell in cells[1:]) + "</tr>"

        tables = (
            f"<table><thead>{row(t.header, 'th')}</thead><tbody>{''.join(row(r, 'td') for r in t.rows)}</tbody></table>"
            for t in self.tables
        )
        body = f"<p>{tagged('b', self.title)}</p>" + "".join([*tables, *(tagged("p", note) for note in self.notes)])
        # These classes keep MathJax from reading a name's dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def describe(fit: Readable) -> Report:
    status = on_host(fit, "status")
    report = _one_problem(fit, Status(int(status))) if status.ndim == 0 else _batch(fit, status)
    unlisted = len(fit.names) - _MOST_ROWS
    return report._replace(notes=(f"... and {unlisted} more",) * (unlisted > 0) + report.notes)


def _one_problem(fit: Readable, status: Status) -> Report:
    chi2, dof, n_obs, rank, steps = (on_host(fit, k)[()] for k in ("chi2", "dof", "n_obs", "rank", "iterations"))

    def column(name: str) -> np.ndarray:
        return on_host(fit, name)[:_MOST_ROWS]

    columns = {"parameter": list(fit.names), "value": [_number(value) for value in column("params")]}
    if fit._has("stderr"):
        columns["error"] = [f"± {_number(error, 3)}" for error in column("stderr")]
    if fit._has("intervals"):
        columns["interval"] = [f"[{', '.join(_told_apart(limits))}]" for limits in column("intervals")]
    columns[""] = ["at bound" * bool(rests) for rests in column("at_bound")]
    facts = f"chi2 {chi2:.6g}, dof {dof}, observations {n_obs}, rank {rank}" + f", iterations {steps}" * bool(steps)
    table, message = Table(list(columns), [list(row) for row in zip(*columns.values())], False), fit._field("message")
    return Report(f"Fit: {status.name}", (table,), (facts,) + (message,) * (message != MESSAGES[Status.SUCCESS]))


def _batch(fit: Readable, status: np.ndarray) -> Report:
    counts = np.bincount(status.ravel(), minlength=len(Status))
    tally = [[f"{code.name:<14}", f"{counts[code]:>10,}"] for code in Status if counts[code]]
    tables, notes = [Table(["status", "problems"], tally, False)], []
    good = on_host(fit, "params")[status == Status.SUCCESS][:, :_MOST_ROWS]
    if len(good):
        spread = np.percentile(good.real, [50, 5, 95], axis=0)
        if np.iscomplexobj(good):
            spread = spread + 1j * np.percentile(good.imag, [50, 5, 95], axis=0)
        rows = [[name, *_told_apart(column)] for name, column in zip(fit.names, spread.T)]
        tables.append(Table(["successes", "median", "5%", "95%"], rows))
    if fit._has("intervals"):
        limits = on_host(fit, "intervals")[is_minimum(status)]
        unclosed, failed = (np.count_nonzero(test(limits).any(axis=(1, 2))) for test in (np.isinf, np.isnan))
        notes.append(f"intervals: {unclosed:,} problems have an infinite limit, and {failed:,} one that was not found")
    reason = fit._route and fit._route.reason
    notes.append(f"route: {fit.route}" + f"; {reason}." * bool(reason))
    return Report(f"Fit of {status.size:,} problems, batch shape {status.shape}", tuple(tables), tuple(notes))


def _told_apart(values: np.ndarray) -> list[str]:
    """With four digits, or as many as show two of their range, as a wavelength or a date needs."""
    finite = values[np.isfinite(values)]
    size, extent = np.max(np.abs(finite), initial=0), np.max(np.abs(finite - finite[:1]), initial=0)
    is_resolved = extent > _ROUNDING_ULPS * np.spacing(size)
    digits = int(np.floor(np.log10(size)) - np.floor(np.log10(extent))) + 2 if is_resolved else 0
    return [_number(value, min(max(digits, 4), _MOST_DIGITS)) for value in values]


def _number(value: complex, digits: int = 7) -> str:
    return f"{value if value.imag else value.real:.{digits}g}"

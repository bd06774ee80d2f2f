"""The operations that make each row of an array from many rows of others."""

from collections.abc import Callable

from ..._record.graph import Expression
from ..schedule import NEUTRAL
from .operations import combined, literal


def loops_for(value: Expression, read: Callable[[Expression, str], str], target: str) -> list[str]:
    """`read(array, index)` spells an entry, and `target` is where that of `row` goes."""
    head = ["#pragma unroll 1", f"for (int row = 0; row < {value.rows}; row++) {{"]
    if value.operation == "running_sum":
        return [
            "{",
            "real total = 0;",
            *head,
            f"total += {read(value.sources[0], '(row)')};",
            f"{target} = total;",
            "}}",
        ]
    if value.operation == "stack":
        return [
            f"{{ const int row = {row}; {target} = {read(entry, 'row')}; }}" for row, entry in enumerate(value.sources)
        ]
    if value.operation == "recurrence":
        factor, term = (read(source, "(row)") for source in value.sources)
        return ["{", "real total = 0;", *head, f"{target} = total = row ? fma({factor}, total, {term}) : {term};", "}}"]
    if value.operation == "fold":
        source, name, run, _ = value.operands
        step = combined(name, [read(source, f"(row * {run} + j)")], "total")
        inner = [f"real total = {literal(NEUTRAL[name], 'real')};", f"for (int j = 0; j < {run}; j++) total = {step};"]
        return [*head, *inner, f"{target} = total;", "}"]
    a, b, setting, _ = value.operands
    if value.operation == "band_product":
        along = f"(int)((offset)row * {setting.columns} / {setting.rows}) + {setting.offset}"
        first, end = f"clamped((real)({along}), {setting.columns - setting.width})", f"first + {setting.width}"
        other = read(b, "(row)").removesuffix("]") + " + j]"  # `b` is the matrix's first column
    else:
        first = f"clamped((real)(row + {setting + 1 - b.rows}), {a.rows})"
        end, other = f"clamped((real)(row + {setting + 1}), {a.rows})", read(b, f"(row + {setting} - j)")
    inner = [f"const int first = {first}, end = {end};", "real total = 0;", "#pragma unroll 4"]
    inner.append(f"for (int j = first; j < end; j++) total = fma({read(a, 'j')}, {other}, total);")
    return [*head, *inner, f"{target} = total;", "}"]

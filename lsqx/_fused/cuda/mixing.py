"""The operations that make each row of an array from many rows of others."""

from collections.abc import Callable

from ..._record.graph import Expression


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

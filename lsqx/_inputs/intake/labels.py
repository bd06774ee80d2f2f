"""Linear equations whose arrays are xarray's, aligned by the names of their dimensions; and pandas' indexes."""

from collections.abc import Hashable

from ..._backend import Foreign, require
from ..calls import Axes, Equations, HoldsArrays, arrays_in
from ..containers.kinds import derives_from, is_labelled
from ..warn import warn


def check_aligned(name: str, value: Foreign, data_name: str, data: Foreign) -> None:
    for dim in value.dims:
        if dim in data.indexes and dim in value.indexes and not data.indexes[dim].equals(value.indexes[dim]):
            raise ValueError(
                f"{name} does not align with {data_name}: their coordinate {dim!r} differs. Use "
                f"{name}.reindex_like({data_name}), or xarray.align"
            )
    try:
        require("xarray", "xarray").align(data, value, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"{name} does not align with {data_name}: {error}") from None


def _has_names(value: Foreign) -> bool:
    """xarray's default names say no more than positions do."""
    return is_labelled(value) and value.dims != tuple(f"dim_{i}" for i in range(value.ndim))


def without_labels(equations: Equations) -> tuple[Equations, Hashable]:
    """With the name of the dimension of A's columns, if it has one."""
    design, rhs = equations.A, equations.b
    row, column = _row_and_column(design, rhs)
    named = [(name, value, axes) for name, value, axes in arrays_in(equations) if _has_names(value)]
    named = [entry for entry in sorted(named, key=lambda entry: entry[0] != "b") if row in entry[1].dims]
    batch: dict[Hashable, None] = {}
    for name, value, axes in named:
        check_aligned(name, value, *named[0][:2])
        batch |= dict.fromkeys(dim for dim in value.dims if dim not in (row, _second(value, axes, row, column)))

    def plain(name: str, value: Foreign, axes: Axes) -> Foreign:
        if not _has_names(value) or not (row in value.dims or set(value.dims) <= set(batch)):
            return value.data if is_labelled(value) else value
        if name != "A" and len(axes) == 2 and _has_names(design):
            check_aligned(name, value, "A", design)
        core = (row, _second(value, axes, row, column))[: len(axes)]
        lead = list(batch) if set(batch) & set(value.dims) else []
        return value.expand_dims([d for d in (*lead, *core) if d not in value.dims]).transpose(*lead, *core).data

    return equations.map_arrays(plain), column


def _second(value: Foreign, axes: Axes, row: Hashable, column: Hashable) -> Hashable:
    """The dimension of a matrix that is not the rows'."""
    if len(axes) < 2:
        return None
    return column if column in value.dims else next((dim for dim in reversed(value.dims) if dim != row), None)


def _row_and_column(design: Foreign, rhs: Foreign) -> tuple[Hashable, Hashable]:
    if not _has_names(design) or design.ndim < 2:
        return (rhs.dims[-1] if _has_names(rhs) else None), None
    shared = [dim for dim in design.dims if _has_names(rhs) and dim in rhs.dims]
    own = [dim for dim in design.dims if dim not in shared]
    if not shared or not own:
        return design.dims[-2:]
    if shared[-1] != [dim for dim in rhs.dims if dim in shared][-1]:
        raise ValueError(
            f"A and b share the dimensions {shared}, in different orders, so it is unclear which holds the rows. "
            "Transpose them so that it comes last of those in both"
        )
    return shared[-1], own[-1]


def warn_of_other_order(call: HoldsArrays) -> None:
    """pandas' rows are paired by position, as SciPy pairs them."""
    indexes = [
        (name, value.index)
        for name, value, axes in arrays_in(call)
        if axes[:1] == ("row",) and (derives_from(value, "Series") or derives_from(value, "DataFrame"))
        if value.ndim == len(axes) and hasattr(value, "index")
    ]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) == len(first) and not index.equals(first) and index.isin(first).all():
            warn(
                f"{first_name} and {name} have one index in different orders, and are paired by position. To pair "
                f"them by label, pass {name}.reindex({first_name}.index)"
            )
            return

"""The sizes that lsqx refuses at once, where it would otherwise run out of memory or time."""

MOST_UNKNOWNS = 20_000  # real ones, in a dense problem; their normal matrix takes 3.2 GB
MOST_SPARSE = 20_000_000  # unknowns of a residual: each has a name, and no factor of more would fit
MOST_OBSERVATIONS = 2**30 - 1  # of one problem: counts are 32-bit, and a complex one counts twice
MOST_SPLINE_DEGREE = 100  # the work grows as its square, and the condition number as 2 to its power
MOST_MESH_POINTS = 100_000_000  # far beyond this, rounding outweighs what a finer mesh gains
MOST_STARTS = 100_000  # beyond it, float32 no longer tells the sequence's members apart
MOST_MAPS = 64  # in one figure


def check_size(what: str, size: int, most: int, remedy: str = "") -> None:
    if size > most:
        raise ValueError(f"{what} is {size:,}, but the limit is {most:,}{remedy}")


def check_dense(what: str, size: int) -> None:
    """For a size whose square must be held."""
    gigabytes = 8 * size * size / 1e9
    check_size(
        what, size, MOST_UNKNOWNS, f". That is the limit for a dense problem: one matrix would take {gigabytes:,.0f} GB"
    )


def check_unknown_count(n: int, is_dense: bool = True) -> None:
    if is_dense:
        check_dense("the number of real unknowns", n)
    check_size("the number of unknowns", n, MOST_SPARSE)

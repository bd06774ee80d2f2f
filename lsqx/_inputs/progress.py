"""The argument `progress`."""

import contextlib
from collections.abc import Iterator

from .._backend import require
from .._driver import Progress
from .._fused.cache import announcing


def check_progress(progress: object) -> None:
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, False or a callable of (done, total), not {progress!r}")


@contextlib.contextmanager
def reporting(progress: Progress | bool | None) -> Iterator[Progress | None]:
    """A callable that takes (done, total), or None. A bar lasts as long as the context."""
    check_progress(progress)
    if progress is not True:
        yield progress or None
        return
    with require("tqdm.auto", "progress").tqdm(unit="fit", unit_scale=True) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        @contextlib.contextmanager
        def building() -> Iterator[None]:
            bar.set_description_str("building a kernel")
            try:
                yield
            finally:
                bar.set_description_str("")

        token = announcing.set(building)
        try:
            yield advance
        finally:
            announcing.reset(token)

"""What the check at the answers costs, as a share of the whole call."""

import time
from unittest import mock

import dask.array as da
import numpy as np

import lsqx
from lsqx._nonlinear import fit as fitting

from .report import figure, header
from .workloads import WORKLOADS, background

COUNT = 1_000_000


def share(call) -> float:
    """In percent: the median of several calls, in each of which the check is timed by itself."""
    check, spent, shares = fitting.check_answers, [], []

    def timed(*arguments):
        start = time.perf_counter()
        check(*arguments)
        spent.append(time.perf_counter() - start)

    with mock.patch.object(fitting, "check_answers", timed):
        for _ in range(8):
            spent.clear()
            start = time.perf_counter()
            call()
            shares.append(100 * sum(spent) / (time.perf_counter() - start))
    return float(np.median(shares[1:]))


def main() -> None:
    header("The check at the answers")
    works = {name: WORKLOADS[name](COUNT) for name in ("spots", "decay")}
    for name, work in (works | {"spots, a tenth background": background("spots", COUNT // 4, every=10)}).items():
        figure(f"{name}, {len(work.y):,} fits", share(lambda work=work: lsqx.fit(*work)), "%", at_most=3)
    model, x, y, p0 = works["decay"]
    lazy = da.from_array(y, (COUNT // 4, -1), name=False)
    in_blocks = share(lambda: lsqx.fit(model, x, lazy, p0).compute(scheduler="synchronous"))
    figure("decay, in Dask's blocks of 128 MB", in_blocks, "%", at_most=3)


if __name__ == "__main__":
    main()

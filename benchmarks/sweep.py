"""From 2 to 128 unknowns, with and without absent components: the default call over a `curve_fit` loop."""

import sys
from unittest import mock

import lsqx

from .report import figure, header
from .sizes import bands, curve_fit_loop, lorentzians, matches
from .workloads import Workload, once

# By unknowns: the problems in a batch, and how many of them SciPy fits too.
SIZES = {2: (4000, 600), 4: (4000, 600), 7: (2000, 300), 13: (1000, 200), 25: (400, 40), 49: (100, 10), 128: (16, 3)}
ABSENT = 0.05  # of the spectra, for each band


def sloping(x, slope, *params):
    return slope * x + lorentzians(x, *params)


def workload(unknowns: int, count: int, absent: float) -> Workload:
    work = bands(max(unknowns // 3, 1), count, absent)
    if unknowns == 2:
        return work._replace(model=lambda x, a, m: lorentzians(x, 0, a, m, 0.15), p0=work.p0[1:3])
    return work if unknowns == len(work.p0) else work._replace(model=sloping, p0=[0.0, *work.p0])


def without_fast():
    return mock.patch("lsqx._fused.llvm.machine.host", side_effect=ImportError("llvmlite is not installed"))


def main(*sizes: int) -> None:
    for absent in (0, ABSENT):
        header(f"Sums of bands over the loop, with each band absent from {absent:.0%} of the spectra")
        for unknowns in sizes or SIZES:
            count, checked = SIZES[unknowns]
            work = workload(unknowns, count, absent)
            rate, chi2 = curve_fit_loop(work, checked)
            fit = lsqx.fit(*work)
            assert matches(fit, chi2, has_many_minima=absent > 0)
            taken = once(lambda work=work: lsqx.fit(*work))
            figure(f"{unknowns} unknowns, {count:,} spectra ({fit.route})", count / taken / rate, "x", 1)
            if fit.route == "fused":
                with without_fast():
                    taken = once(lambda work=work: lsqx.fit(*work))
            figure("  without fast", count / taken / rate, "x", 1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Prints the audit's tables. An argument sets the number of fits in each precision, and another the seed."""

import itertools
import math
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import lsqx

from ..report import figure, header
from .problems import FIELDS, KNOWN, LIKELIHOODS, LOSSES, ROBUST, applies, draw
from .verdicts import ALLOWED_GAIN, Verdicts, judge

FITS = 100_000


def audited(name: str, loss: str, dtype: str, count: int, seed: int) -> Verdicts:
    problems = draw(name, loss, dtype, count, seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*plainer route")  # all these models are recorded truly
        fit = lsqx.fit(problems.model, problems.x, problems.y, problems.p0, dtype=dtype, workers=1, **problems.options)
    return judge(problems, fit, dtype)


def joined(parts: list[Verdicts]) -> Verdicts:
    return Verdicts(*map(np.concatenate, zip(*parts)))


def row(label: str, verdicts: Verdicts) -> None:
    success, false_success, false_alarm, covered, is_true, gain = verdicts
    print(
        f"  {label:26}{len(success):9,}{success.mean():10.2%}{false_success.sum():16,}{false_alarm.mean():14.3%}"
        f"{covered[is_true].mean() if is_true.any() else np.nan:12.1%}{gain[success].max():11.0e}"
    )


def main(fits: int = FITS, seed: int = 0) -> None:
    losses = (*LOSSES, *LIKELIHOODS, *KNOWN)
    kinds = [kind for kind in itertools.product(FIELDS, losses) if applies(*kind)]
    for dtype in ALLOWED_GAIN:
        header(f"Audit of verdicts in {dtype}")
        with ProcessPoolExecutor() as pool:
            jobs = {kind: pool.submit(audited, *kind, dtype, math.ceil(fits / len(kinds)), seed) for kind in kinds}
        print(f"  {'':26}     fits   SUCCESS false successes  false alarms   within 2σ  most left")
        for label in (*FIELDS, *losses):
            row(label, joined([job.result() for kind, job in jobs.items() if label in kind]))
        total = joined([job.result() for job in jobs.values()])
        row("all", total)
        figure("false successes", total.false_success.sum(), "fits", at_most=0)
        figure("false alarms", 100 * total.false_alarm.mean(), "%", at_most=0.5)
        for loss in (*ROBUST, *LIKELIHOODS, "prior", "tie"):
            own = joined([job.result() for kind, job in jobs.items() if loss in kind])
            figure(f"{loss}: truth within 2σ, at the true minimum", 100 * own.covered[own.is_true].mean(), "%", 92, 97)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

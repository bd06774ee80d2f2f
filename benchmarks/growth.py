"""The time to compile, and time and memory as the batch grows. Each runs in a new process."""

import multiprocessing

import numpy as np

import lsqx

from .report import figure, header
from .workloads import WORKLOADS, beyond_results, once, peaks, seconds, spots

ROUTES = {"fused": {}, "arrays": {"compile": False}, "xla": {"backend": "jax"}}


def first_call(parameters: int) -> float:
    import jax

    jax.config.update("jax_enable_x64", True)
    work = spots(10_000) if parameters == 5 else peaks(100, parameters, 400)
    y = jax.numpy.asarray(work.y) + 0
    return once(lambda: lsqx.fit(work.model, work.x, y, work.p0, compile=False).cov.block_until_ready())


def building(parameters: int, hard: bool) -> float:
    """What the first call takes beyond the second, with both rounds of the quick stage and maybe the careful ones."""
    work = spots(64) if parameters == 5 else peaks(64, parameters, 100)
    work.y[0, 0] = np.nan  # for the second round
    if hard:
        work.y[1] = 0
        work.y[2] = 1e-3 * np.arange(work.y.shape[1]) ** 2  # no noise, and no minimum, so it goes on to QR

    def run():
        return lsqx.fit(work.model, work.x, work.y, work.p0, compile=True)

    return once(run) - once(run)


def growth(name: str, route: str) -> tuple[float, float, float]:
    """The time for each of a million fits over that for 100,000, and the megabytes that each size needs besides."""
    work = WORKLOADS[name](1_000_000)

    def run(count: int):
        return lsqx.fit(work.model, work.x, work.y[:count], work.p0, **ROUTES[route])

    run(100_000)  # a compiler keeps memory that does not depend on the batch
    memory = beyond_results(lambda: run(100_000)), beyond_results(lambda: run(1_000_000))
    ratio = seconds(lambda: run(1_000_000), 1) / seconds(lambda: [run(100_000) for _ in range(10)], 1)
    return ratio, *memory


def in_new_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main() -> None:
    header("Building fused kernels")
    for parameters in (2, 5, 6, 9, 12, 31, 64):
        for hard, most in ((False, 1), (True, 5)):
            label = f"{parameters} parameters" + ", with the careful stage" * hard
            figure(
                label,
                in_new_process(building, parameters, hard),
                "s",
                at_most=most if parameters <= 6 or hard else None,
            )
    header("First call on the XLA route")
    for parameters, most in ((5, 5), (40, 20)):
        figure(f"{parameters} parameters", in_new_process(first_call, parameters), "s", at_most=most)
    header("From 100,000 to 1,000,000 fits")
    for name in WORKLOADS:
        for route in ROUTES:
            ratio, small, large = in_new_process(growth, name, route)
            figure(f"{name}, {route}: time for each", ratio, "x", at_most=1.2)
            figure("  memory beyond inputs and results, at 100,000", small, "MB")
            figure("  at 1,000,000", large, "MB", at_most=300)


if __name__ == "__main__":
    main()

"""The first call on JAX, and time and memory as the batch grows. Each runs in a new process."""

import multiprocessing
import threading

import psutil

import lsqx

from .report import figure, header
from .workloads import WORKLOADS, once, peaks, seconds, spots


def first_call(parameters: int) -> float:
    import jax

    jax.config.update("jax_enable_x64", True)
    work = spots(10_000) if parameters == 5 else peaks(100, parameters, 400)
    y = jax.numpy.asarray(work.y) + 0
    return once(lambda: lsqx.fit(work.model, work.x, y, work.p0).cov.block_until_ready())


def growth(name: str, backend: str) -> tuple[float, float]:
    """The time for each of a million fits over that for 100,000, and the megabytes beyond inputs and results."""
    work, process, done = WORKLOADS[name](1_000_000), psutil.Process(), threading.Event()

    def run(count: int):
        return lsqx.fit(work.model, work.x, work.y[:count], work.p0, backend=backend)

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    # JAX's compiler keeps memory that does not depend on the batch.
    run(100_000 if backend == "jax" else 1)
    sizes = [process.memory_info().rss]
    threading.Thread(target=watch, daemon=True).start()
    fit = run(1_000_000)
    done.set()
    results = sum(
        getattr(fit, k).nbytes for k in ("params", "cov", "chi2", "dof", "n_obs", "rank", "iterations", "status")
    )
    ratio = seconds(lambda: run(1_000_000), 1) / seconds(lambda: [run(100_000) for _ in range(10)], 1)
    return ratio, (max(sizes) - sizes[0] - results) / 1e6


def in_new_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main() -> None:
    header("First call on JAX")
    for parameters, most in ((5, 5), (40, 20)):
        figure(f"{parameters} parameters", in_new_process(first_call, parameters), "s", at_most=most)
    header("From 100,000 to 1,000,000 fits")
    for name in WORKLOADS:
        for backend in ("numpy", "jax"):
            ratio, memory = in_new_process(growth, name, backend)
            figure(f"{name}, {backend}: time for each", ratio, "x", at_most=1.2)
            figure(f"{name}, {backend}: memory beyond inputs and results", memory, "MB", at_most=300)


if __name__ == "__main__":
    main()

"""What `jit` and `grad` cost."""

import statistics

import jax

import lsqx

from . import peers
from .growth import in_new_process
from .report import figure, header
from .workloads import WORKLOADS, once, seconds


def compiling(name: str, is_ours: bool) -> float:
    """Seconds to trace, lower and compile, once JAX itself has started."""
    jax.config.update("jax_enable_x64", True)
    work = WORKLOADS[name](8192)
    y, theirs = jax.numpy.asarray(work.y) + 0, jax.vmap(peers.optimistix_solver(work, "float64", 1e-4))
    return once(lambda: jax.jit(fitter(work) if is_ours else theirs).lower(y).compile())


def fitter(work):
    def fit(y):
        found = lsqx.fit(work.model, work.x, y, work.p0)
        return found.params, found.cov, found.status

    return fit


def measure(name: str) -> None:
    header(f"{name} inside JAX programs")
    work = WORKLOADS[name](65_536)
    y, solve = jax.numpy.asarray(work.y), peers.optimistix_solver(work, "float64", 1e-4)
    fit = fitter(work)

    def time_each(function, y=y):
        return seconds(lambda: jax.block_until_ready(function(y))) / len(y)

    ours, others = (statistics.median(in_new_process(compiling, name, who) for _ in range(3)) for who in (True, False))
    figure(f"compiling jit(fit) ({ours:.1f} s), over Optimistix's ({others:.1f} s)", ours / others, "x", at_most=3)
    jitted = time_each(jax.jit(fit))
    figure("speed of jit(fit) over Optimistix's", 1 / jitted / peers.optimistix_rate(work, "float64"), "x", 3)
    figure("jit(fit) over the direct call", jitted / time_each(fit), "x", at_most=1.5)
    both = time_each(jax.jit(jax.value_and_grad(lambda y: fit(y)[0].sum())))
    figure(
        "value and gradient over the value",
        both / time_each(jax.jit(lambda y: fit(y)[0].sum())),
        "x",
        at_most=2.5,
    )
    theirs = time_each(jax.jit(jax.value_and_grad(lambda y: jax.vmap(solve)(y)[0].sum())), y[:4096])
    figure("speed of value and gradient over Optimistix's", theirs / both, "x", 1)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for name in WORKLOADS:
        measure(name)


if __name__ == "__main__":
    main()

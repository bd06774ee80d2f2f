"""What a fit costs inside a JAX program, to compile and to run, beside Optimistix."""

import statistics
from collections.abc import Callable

import jax

import lsqx

from . import peers
from .growth import in_new_process
from .report import figure, header
from .workloads import WORKLOADS, Workload, once, seconds


def programs(work: Workload) -> dict[str, Callable]:
    """Each takes the batch of curves."""

    def fit(y, **options):
        found = lsqx.fit(work.model, work.x, y, work.p0, **options)
        return found.params, found.cov, found.status

    def gradient(solve):
        return jax.value_and_grad(lambda y: solve(y)[0].sum())

    theirs = jax.vmap(peers.optimistix_solver(work, "float64", 1e-4))
    return {
        "fit": fit,
        "vmap(fit)": jax.vmap(fit),
        "grad": gradient(fit),
        "grad(vmap)": gradient(jax.vmap(fit)),
        "fit by XLA": lambda y: fit(y, compile=False),
        "grad by XLA": gradient(lambda y: fit(y, compile=False)),
        "scan": lambda y: jax.lax.map(fit, y),
        "peer": theirs,
        "peer's grad": gradient(theirs),
    }


def compiling(name: str, program: str) -> float:
    """Seconds to trace, lower and compile, once JAX itself has started. That includes the first stage's kernel."""
    jax.config.update("jax_enable_x64", True)
    work = WORKLOADS[name](8192)
    y, function = jax.numpy.asarray(work.y) + 0, programs(work)[program]
    return once(lambda: jax.jit(function).lower(y).compile())


def until_the_answer(name: str, program: str) -> float:
    """With the first run, which builds the kernels of any later stages that it needs."""
    jax.config.update("jax_enable_x64", True)
    work = WORKLOADS[name](8192)
    y, function = jax.numpy.asarray(work.y) + 0, programs(work)[program]
    return once(lambda: jax.block_until_ready(jax.jit(function)(y)))


def measure(name: str) -> None:
    header(f"{name} inside JAX programs")
    work = WORKLOADS[name](65_536)
    y, functions = jax.numpy.asarray(work.y), programs(work)

    def wait(how, program):
        return statistics.median(in_new_process(how, name, program) for _ in range(3))

    def rate(function, y=y):
        return len(y) / seconds(lambda: jax.block_until_ready(function(y)))

    peer = {program: wait(compiling, program) for program in ("peer", "peer's grad")}
    for program, other, most in (("fit", "peer", 1), ("grad", "peer's grad", 1.5), ("fit by XLA", "peer", 3)):
        ours = wait(compiling, program)
        label = f"compiling {program} ({ours:.1f} s), over Optimistix's ({peer[other]:.1f} s)"
        figure(label, ours / peer[other], "x", at_most=most)
    ours, theirs = (wait(until_the_answer, program) for program in ("fit", "peer"))
    figure(f"the first answer ({ours:.1f} s), over Optimistix's ({theirs:.1f} s)", ours / theirs, "x")

    assert peers.is_accurate(work, jax.jit(functions["fit"])(y)[0])
    best, best_gradient = peers.optimistix_rate(work, "float64"), rate(jax.jit(functions["peer's grad"]), y[:4096])
    figure("speed of a direct call over Optimistix's", rate(functions["fit"]) / best, "x", 25)
    for program, least in (("fit", 25), ("vmap(fit)", 25), ("fit by XLA", None)):
        figure(f"  of jit of {program}", rate(jax.jit(functions[program])) / best, "x", least)
    for program, least in (("grad", 10), ("grad(vmap)", 10), ("grad by XLA", None)):
        figure(f"  of jit of {program}, with the value", rate(jax.jit(functions[program])) / best_gradient, "x", least)
    figure("one fit in each step of a scan", 1e6 / rate(jax.jit(functions["scan"]), y[:4096]), "µs")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for name in WORKLOADS:
        measure(name)


if __name__ == "__main__":
    main()

"""What `jit` and `grad` cost."""

import jax

import lsqx

from . import peers
from .report import figure, header
from .workloads import WORKLOADS, seconds


def measure(name: str) -> None:
    header(f"{name} inside JAX programs")
    work = WORKLOADS[name](65_536)
    y, solve = jax.numpy.asarray(work.y), peers.optimistix_solver(work, "float64", 1e-4)

    def fit(y):
        found = lsqx.fit(work.model, work.x, y, work.p0)
        return found.params, found.cov, found.status

    def time_each(function, y=y):
        return seconds(lambda: jax.block_until_ready(function(y))) / len(y)

    figure("jit(fit) over the direct call", time_each(jax.jit(fit)) / time_each(fit), "x", at_most=1.5)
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

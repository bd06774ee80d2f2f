"""A small network that solves u″ = −9 sin 3x with both ends given, beside Optimistix."""

import numpy as np

import lsqx

from .report import figure, header
from .workloads import seconds

WIDTHS, STEPS, SEEDS = (1, 8, 8, 1), 100, 20
X = np.linspace(-1, 1, 100)


def start(seed: int) -> list[dict]:
    import jax.numpy as jnp

    rng = np.random.default_rng(seed)
    return [
        {"w": jnp.asarray(rng.normal(size=(out, n)) / np.sqrt(n)), "b": jnp.asarray(0.3 * rng.normal(size=out))}
        for n, out in zip(WIDTHS, WIDTHS[1:])  # noqa: RUF007
    ]


def residual(layers: list[dict], _: None = None):
    import jax
    import jax.numpy as jnp

    def u(x):
        units = x[None]
        for layer in layers[:-1]:
            units = jnp.tanh(layer["w"] @ units + layer["b"])
        return (layers[-1]["w"] @ units + layers[-1]["b"])[0]

    inside = jax.vmap(jax.grad(jax.grad(u)))(X) + 9 * np.sin(3 * X)
    return jnp.concatenate([inside, jax.vmap(u)(X[[0, -1]]) - np.sin(3 * X[[0, -1]])])


def main() -> None:
    import jax
    import optimistix as optx

    jax.config.update("jax_enable_x64", True)
    header(f"a 1-8-8-1 network: the sum of squares after {STEPS} steps, from {SEEDS} starts")
    peer = optx.LevenbergMarquardt(1e-12, 1e-12)
    solvers = {
        "lsqx": lambda p0: lsqx.least_squares(residual, p0, max_iter=STEPS).params,
        "Optimistix": lambda p0: optx.least_squares(residual, peer, p0, max_steps=STEPS, throw=False).value,
    }
    costs = {}
    for name, solve in solvers.items():
        program = jax.jit(lambda p0, solve=solve: (residual(solve(p0)) ** 2).sum())
        costs[name] = [float(program(start(seed))) for seed in range(SEEDS)]
        figure(f"{name}: the median", np.median(costs[name]), "")
        figure("  the worst", max(costs[name]), "", at_most=1e-4 if name == "lsqx" else None)
        figure("  one fit", 1e3 * seconds(lambda program=program: float(program(start(0)))), "ms")


if __name__ == "__main__":
    main()

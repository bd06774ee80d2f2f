"""A residual that is written with JAX, as functions of NumPy's vectors, for a solver on the host."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..._backend import Array, Nest
from ..._backend.jax_backend.equations import is_key
from ..sparse.curves import Residual


def residual_on_host(
    function: Callable[..., Nest], point_of: Callable[[Array], Nest], args: tuple[Nest, ...], start: np.ndarray
) -> tuple[Residual, bool]:
    """With real and imaginary parts side by side; and whether it is complex."""
    leaves, structure = jax.tree.flatten(args)
    arrays = {i: jnp.asarray(leaf) for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array) and not is_key(leaf)}

    def flat(vector: Array, given: dict[int, Array]) -> Array:
        arguments = jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
        return ravel_pytree(function(point_of(vector), *arguments))[0]

    def real(vector: Array, given: dict[int, Array]) -> Array:
        values = flat(vector, given)
        return jnp.stack([values.real, values.imag], -1).ravel() if jnp.iscomplexobj(values) else values

    # A function of its own, since JAX would otherwise reuse a trace of what the residual read in an earlier call.
    values, slope = jax.jit(real), jax.jit(lambda at, seed, given: jax.jvp(lambda v: real(v, given), (at,), (seed,))[1])
    dtype = jax.eval_shape(flat, start, arrays).dtype
    residual = Residual(
        lambda params: np.asarray(values(params, arrays), float),
        float(max(jnp.finfo(kind).eps for kind in (dtype, jnp.result_type(float)))),
        lambda params, seed: np.asarray(slope(params, seed, arrays), float),
    )
    return residual, dtype.kind == "c"

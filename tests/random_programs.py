"""Seeded programs in NumPy, or in JAX, as people write it, whether lsqx can record them or not.

Caps and branches lie dormant near the start, where a record is first tried, and act far from it.
"""

import linecache
import math
import re
import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, signal, special, stats

ROWS = 6
X = np.linspace(0.3, 2.1, ROWS)
START = np.array([0.3, 0.2, 0.25])
_LENGTHS = (ROWS, ROWS, 3, 4, 1)  # of further axes: equal to the observations', or not

# {w} is a new name, {u} and {v} are earlier arrays, {p} is a parameter, {k} a constant vector, {n} a length, {axis}
# one of {u}'s axes, and {cap} a level that {u} passes only far from the start.
ARITHMETIC = """
{w} = {u} * {p} + {v}
{w} = np.sin({u} - {v})
{w} = np.exp(-{u} ** 2) / (1 + {p} ** 2)
{w} = np.where({u} > {cap}, {v}, {u})
{w} = np.maximum({u}, -{cap}) * ({v} < {cap})
{w} = np.abs({u}) ** 1.5 + np.sign({v})
{w} = np.fmod({u}, {cap}) + np.copysign({p}, {cap} - {v})
{w} = {u} % {cap} - {v} // 2
{w} = np.hypot({u}, {p}) + np.arctan2({v}, 2)
{w} = np.round({u}, 1) + np.floor({v})
{w} = np.clip({u}, None, {cap})
{w} = {u}.clip(max={cap})
{w} = np.heaviside({u} - {cap}, 0.5) + np.nan_to_num(np.sqrt({cap} - {u}))
{w} = np.nan_to_num(1 / ({u} < {cap}), posinf=3.0)
{w} = np.abs(np.exp(1j * {u}) + {p}) + np.angle(3 + 1j * {v})
{w} = np.abs(np.emath.sqrt({cap} - {u}))
{w} = np.real(np.emath.log({cap} - {u}))
{w} = ({u} > {cap}).astype(int) / 2 + ({u} * 2).astype(int) // 3
{w} = ({u} > {cap}) + ({v} > {cap}) + 0.0
{w} = np.reciprocal(({u} * {u}).astype(int) + 1) + {v}
{w} = np.divide({p}, {u}, out=np.zeros_like({u}), where={u} > {cap})
{w} = special.erf({u}) + special.xlogy({v} * {v}, 1 + {p} * {p})
{w} = np.interp({u}, [-3, 0, 1, 2], [1, 0, 2, -1], left=5, right=-2)
{w} = np.piecewise({u}, [{u} > {cap}, {u} < -{cap}], [np.cos, -1, lambda t: t * {p}])
{w} = np.select([{u} > {cap}, {v} > 0], [{p}, {v}], {u})
{w} = np.polyval([{p}, 1, -{p}], np.tanh({u}))
"""
AXES = """
{w} = {u}[..., None] * {k}
{w} = {u}[None] - {k}.reshape(-1, *[1] * {u}.ndim) * {p}
{w} = np.cos({u}[:, None] - {v})
{w} = np.add.outer({u}, {k}) * {p}
{w} = np.outer({u}, {k})
{w} = np.stack([{u}, {u} * {p}], axis={axis})
{w} = np.array([{u}, {u} ** 2, {u} + {p}])
{w} = np.tile({u}, ({n}, 1))
{w} = np.broadcast_to({u}, ({n}, *{u}.shape)) + 0
{w} = np.meshgrid({u}, {k})[0]
{w} = np.einsum('i...,j->j...', {u}, {k})
{w} = np.einsum('ij,j', {u}, {k})
{w} = np.dot({u}, {v})
{w} = {u} @ {v}
{w} = np.column_stack([{u}, {v}])
{w} = {u}.reshape(2, -1)
{w} = {u}.reshape(-1, 2, order='F')
"""
REDUCTIONS = """
{w} = {u}.sum(axis={axis})
{w} = {u} - {u}.mean({axis}, keepdims=True)
{w} = np.max({u}, {axis}) + {p}
{w} = {u} / (1 + np.abs({u}).max())
{w} = np.prod(np.cos({u}), axis={axis})
{w} = {u}.std({axis}) + {u}.var(ddof=1)
{w} = np.sum({u}, axis={axis}, where={u} < {cap})
{w} = np.max({u}, initial={cap}) + {v}
{w} = np.add.reduce({u}, axis=None) + {v}
{w} = np.maximum.reduce({u}) * {p}
{w} = np.cumsum({u}, axis={axis})
{w} = {u}.cumsum()
{w} = np.add.accumulate({u})
{w} = np.any({u} > {cap}, axis={axis}) * {p}
{w} = ({u} > {cap}).sum({axis}) * {p}
{w} = {u}[{u} > {cap}].sum() + {v}
{w} = np.nanmean(np.sqrt({cap} - {u})) + {v}
{w} = np.linalg.norm({u}, axis={axis})
{w} = np.trapezoid({u}, axis={axis}) + np.ptp({v})
{w} = np.diff({u}, axis={axis}, prepend=0)
{w} = np.gradient({u}, axis={axis})
{w} = np.average({u}, axis={axis}, weights=1 + {u} ** 2)
{w} = np.convolve({u}, {k}, 'same')
{w} = np.roll({u}, 2, {axis}) - np.flip({u})
{w} = np.concatenate([{u}, {v}], {axis})
{w} = np.pad({u}, 1, 'edge')
{w} = ndimage.gaussian_filter({u}, 1.0)
"""
VIEWS = """
{w} = {u}
{w} = {u}[::-1]
{w} = {u}[..., 1:]
{w} = {u}[np.int64(1):]
{w} = {u}[0]
{w} = {u}[[0, 1]]
{w} = {u}[...]
{w} = {u}.T
{w} = {u}.ravel()
{w} = {u}.flatten()
{w} = {u}.reshape(-1)
{w} = {u}.copy()
{w} = {u}.real
{w} = {u}.view()
{w} = {u}.squeeze()
{w} = +{u}
{w} = np.flip({u}, {axis})
{w} = np.swapaxes({u}, 0, -1)
{w} = np.atleast_1d({u})
{w} = np.asarray({u}, dtype=float)
{w} = np.array({u})
{w} = {u}.astype(float, copy=False)
{w} = np.ascontiguousarray({u})
{w} = np.zeros_like({u})
{w} = np.zeros({u}.shape); {w} += {u}
{w} = np.empty_like({u}); {w}[...] = {p}
{w} = list({u})[-1]
"""
WRITES = """
{u}[{u} > {cap}] = {cap}
{u}[{u} > {cap}] *= 0.5
{u}[{u} < -{cap}] = {v}[{u} < -{cap}]
{u}[0] = np.minimum({u}[0], {cap})
{u}[..., ::2] = np.minimum({u}[..., ::2], {cap})
{u}[1:] = {u}[:-1]
{u}[[0, 0]] += {p}
{u} *= np.where({u} > {cap}, 0.5, 1)
{u} += {v}
{u} -= {u}[::-1] * ({p} > 1)
np.minimum({u}, {cap}, {u})
np.minimum({u}, {cap}, out={u})
np.multiply({u}, 0.5, out={u}, where={u} > {cap})
np.clip({u}, -{cap}, {cap}, {u})
np.clip({u}, -{cap}, {cap}, out={u})
{u}.clip(-{cap}, {cap}, {u})
np.nan_to_num({u}, False)
np.cumsum({v} * ({p} > 1), 0, None, {u})
np.dot(np.eye(len({u})), np.minimum({u}, {cap}), {u})
np.take(np.minimum({u}, {cap}), range(len({u})), 0, {u})
np.copyto({u}, {cap}, where={u} > {cap})
np.putmask({u}, {u} > {cap}, {cap})
np.add.at({u}, [0, 0], {p})
{u}.flat[0] = min({u}.flat[0], {cap})
{u}.real = np.minimum({u}, {cap})
for row in {u}: row *= 1 - 0.5 * ({p} > 1)
"""
TYPE_TESTS = """
{w} = np.minimum({u}, {cap}) if isinstance({u}, np.ndarray) else {u} + 0
{w} = {u} * 2 if np.isscalar({p}) and {p} < 0 else {u} + 0
{w} = {u} * np.abs({p}) if isinstance({p}, float) else {u} * {p}
{w} = np.minimum({u}, {cap}) if type({u}) is np.ndarray else {u} + 0
{w} = np.minimum({u}, {cap}) if hasattr({u}, '__len__') else {u} + 0
{w} = {u} * np.abs({p}) if np.ndim({p}) == 0 else {u} * {p}
{w} = {u} * {p} if np.iterable({p}) or np.iscomplexobj({u}) else {u} * np.abs({p})
"""
PYTHON = """
{w} = {u} * max({p}, 0.1) + min(float({p}), 1)
{w} = {u} * math.exp(-abs({p})) + math.floor({p})
{w} = {u} * 2 if {p} > 1 else {v} + {u}
{w} = {u} if {u}.max() > {cap} else {u} * {p}
if {p} < -1: {u} += {p}
if {p} > 1 and {u}.min() < 0: {u}[..., 0] = 0
if {u}.sum() > 2: {u} = {u}[::-1]
if {p} < 0: {p} = -{p}
{w} = np.array([t if t < {cap} else {p} for t in {u}.ravel()])
{w} = np.vectorize(lambda t: min(t, {cap}))({u})
{w} = {k}[int(abs({p})) % len({k})] * {u}
{u}[np.where({u} > {cap})] = {cap}
for i in range(1, len({u})): {u}[i] = 0.5 * {u}[i - 1] + {u}[i]
"""
LIBRARIES = """
{w} = stats.norm.pdf({u}, {p}, 2) + stats.expon.cdf({v})
{w} = np.cumprod(np.cos({u}), {axis})
{w} = signal.lfilter([1, {p}], [1, np.tanh({p}) / 2], {u})
{w} = np.linalg.solve([[4, np.sin({p})], [{p}, 5]], {u}[:2])
{w} = linalg.expm(np.array([[-1, {p}], [np.sin({u}.sum()), -2]])) @ {u}[:2]
{w} = ndimage.map_coordinates(np.cos(np.arange(20.)).reshape(4, 5), [{u}, {u} + {p}], mode='mirror')
{w} = np.polynomial.legendre.legval(np.tanh({u}), [1, {p}, 2])
{w} = np.einsum('...i,...i', {u}, {u})
"""
OPAQUE = """
{w} = np.sort({u}, axis={axis})
{w} = {u} - np.median({u})
{w} = stats.norm.ppf(special.expit({u} / 9)); {w} = {w} / 2 if {u}.max() > {cap} else {w}
{w} = {u} + np.argmax({v})
"""
# Here `np` is jax.numpy.
OF_JAX = """
{w} = {u}.at[0].set({p}).at[-1].add({v}.sum())
{w} = {u}.at[np.array([0, 0, 9])].add({p}) + {u}.at[..., ::2].set({p})
{w} = {u}.at[np.array([1, 9, -1])].get(mode='fill', fill_value=2.5)
{w} = {u}[(3 * {p}).astype(int)] + np.take({k}, ({v} * 2).astype(int), mode='wrap').sum()
{w} = np.take_along_axis({u}, (np.abs({u}) * 2).astype(int), {axis}, mode='clip')
{w} = np.take({u}, np.array([[0, 1], [1, 0]]) + ({p} > 1), {axis}, mode='clip')
{w} = lax.dynamic_slice_in_dim({u}, (2 * {p}).astype(int), 2, {axis})
{w} = lax.pad({u}, {p}, [(1, -1, 1)] * {u}.ndim)
{w} = lax.cond({p} > 1, np.sin, lambda t: t * {p}, {u})
{w} = lax.switch((2 * {p}).astype(int), [np.sin, np.cos, np.tanh], {u})
{w} = lax.scan(lambda s, t: (np.tanh(s * {p} + t), s), {u}[0], {u}, reverse={n} > 3)[1]
{w} = lax.fori_loop(0, {n}, lambda i, t: np.cos(t + i * {p}), {u})
{w} = lax.cumsum({u}, {axis} % {u}.ndim, reverse=True) + np.cumprod(np.cos({u}), {axis})
{w} = jax.vmap(lambda t: np.sum(t * {v}.sum()))({u})
{w} = jax.grad(lambda t: np.sum(np.sin(t * {p}) ** 2))({u})
{w} = jax.nn.softmax({u}, {axis}) + jax.nn.gelu({u}) + special.logsumexp({v})
{w} = np.tensordot({u}, {v}, 0).sum(0) + np.split(np.concatenate([{v}.ravel()] * 2), 2)[1].sum()
{w} = np.einsum('a...,a...->...a', {u}, {u} + {p})
{w} = np.searchsorted(np.array([-1, 0.1, 2]), {u}) * {p} + lax.round({u} * 2) + lax.rem({u}, 0.7)
{w} = np.fft.ifft(np.fft.fft({u}, axis={axis}) * (1 + 1j * {p})).real
{w} = np.correlate({u}, {v}, 'full')
{w} = ndimage.map_coordinates(np.cos(np.arange(20.)).reshape(4, 5), [{u}, {u} + {p}], 1, mode='mirror')
"""
_SHARES = {
    ARITHMETIC: 5,
    AXES: 4,
    REDUCTIONS: 4,
    VIEWS: 5,
    WRITES: 5,
    TYPE_TESTS: 1,
    PYTHON: 4,
    LIBRARIES: 2,
    OPAQUE: 0.5,
}
_LIBRARIES = {
    "np": np,
    "special": special,
    "stats": stats,
    "ndimage": ndimage,
    "signal": signal,
    "linalg": linalg,
    "math": math,
}
_JAX_SHARES = {ARITHMETIC: 3, AXES: 3, REDUCTIONS: 3, VIEWS: 1, OF_JAX: 5}
_OPENING = ["u0 = a * np.sin(3 * x) + c", "u1 = b * x - c * x**2"]


class Program(NamedTuple):
    model: object
    source: str


def _jax_libraries():
    import jax.scipy

    parts = {name: getattr(jax.scipy, name) for name in ("special", "ndimage")}
    return parts | {"np": jax.numpy, "lax": jax.lax, "jax": jax}


def _arrays_after(lines, libraries):
    """At the start, or None if NumPy itself refuses the last line or gives no tidy array."""
    names = libraries | dict(zip("abc", libraries["np"].array(START))) | {"x": X.copy()}
    try:
        with warnings.catch_warnings(action="ignore"):
            exec("\n".join(lines), names)
    except Exception:
        return None
    arrays = {name: value for name, value in names.items() if name[0] == "u"}
    is_tidy = all(
        np.asarray(a).dtype == float and 0 < np.size(a) <= 300 and np.isfinite(a).all() for a in arrays.values()
    )
    return arrays if is_tidy else None


def _statement(rng, kind, arrays):
    names = [name for name, array in arrays.items() if np.ndim(array)]
    u, v = names[-1] if rng.random() < 0.6 else rng.choice(names), rng.choice(list(arrays))
    length = rng.choice(_LENGTHS)
    return rng.choice(kind.strip().splitlines()).format(
        w=f"u{len(arrays)}",
        u=u,
        v=v,
        p=rng.choice(list("abc")),
        k=f"np.cos(np.arange({length}.))",
        n=length,
        axis=rng.integers(-arrays[u].ndim, arrays[u].ndim),
        cap=f"{1.2 * np.max(np.abs(arrays[u])) + 0.1:.3f}",
    )


def _observed(name, array):
    """Every entry shows in the result, each with a weight of its own."""
    shape = np.shape(array)
    weighted = f"({name} * np.cos(np.arange({np.size(array)})).reshape({shape}))"
    others = tuple(axis for axis in range(len(shape)) if ROWS not in shape or axis != shape.index(ROWS))
    return f"{weighted}.sum({others})" if others else weighted


def random_program(seed, with_jax=False):
    kinds, libraries = (_JAX_SHARES, _jax_libraries()) if with_jax else (_SHARES, _LIBRARIES)
    rng = np.random.default_rng(seed)
    most_axes, lines = rng.choice([1, 1, 2, 3]), ["x = np.asarray(x)"] * with_jax + _OPENING
    shares, length = np.array(list(kinds.values())), len(lines) + rng.integers(2, 7)
    arrays = _arrays_after(lines, libraries)
    while len(lines) < length:
        kind = list(kinds)[rng.choice(len(shares), p=shares / shares.sum())]
        line = _statement(rng, kind, arrays)
        if with_jax and re.search(r"\[u\d+ >.*\]\.sum|int64", line):
            continue  # jit takes neither a mask nor an array as the end of a slice
        after = _arrays_after([*lines, line], libraries)
        if after is not None and max(map(np.ndim, after.values())) <= most_axes:
            lines, arrays = [*lines, line], after
    # The last terms keep the three parameters determined, whatever the rest does.
    terms = [*(_observed(name, array) for name, array in arrays.items()), "20 * (a * np.cos(5 * x) + b * x + c)"]
    source = "\n    ".join(["def model(x, a, b, c):", *lines, f"return {' + '.join(terms)}"])
    names = dict(libraries)
    file = f"<program {seed}, {with_jax}>"
    if seed % 2:  # with its source at hand, its branches are recorded in another way
        linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    exec(compile(source, file, "exec"), names)
    return Program(names["model"], source)

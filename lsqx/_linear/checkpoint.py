"""The file format of a saved `NormalEquations`. docs/linear.md describes it; every version must stay readable."""

import math
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib import format as npy

from .._inputs.limits import MOST_UNKNOWNS
from .accumulated import core_axes

FORMAT, VERSION = "lsqx.NormalEquations", 1
_NOTES = {
    "with_sigma": "iu",
    "without_sigma": "iu",
    "design_eps": "f",
    "result": "f",
}  # with their dtype kinds
_UNITS = ("unit_of_A", "unit_of_b")
_MOST_COMPRESSION = 1100  # of deflate


class Saved(NamedTuple):
    n: int
    method: str
    dtype: np.dtype | None
    arrays: dict[str, np.ndarray]  # none if there are no rows yet
    notes: dict[str, np.ndarray]
    units: tuple[str, ...] = ()  # of A and of b, with "" for plain numbers; empty if neither has one


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    dtype = "" if saved.dtype is None else saved.dtype.name
    header = {"format": FORMAT, "version": VERSION, "n": saved.n, "method": saved.method, "dtype": dtype}
    header |= dict(zip(_UNITS, saved.units))
    members = {key: np.asarray(value) for key, value in header.items()} | saved.notes | saved.arrays
    try:
        with open(temporary, "xb") as file:
            np.savez(file, allow_pickle=False, has_rows=bool(saved.arrays), **members)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            os.chmod(temporary, target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


class _BadFile(Exception):
    pass


def read(path: str | os.PathLike[str]) -> Saved:
    with open(path, "rb") as file:
        looks_like_zip = file.read(2) in (b"PK", b"P", b"")
        try:
            with zipfile.ZipFile(file) as archive:
                return _read_archive(_Archive(archive, os.fstat(file.fileno()).st_size))
        except _BadFile as error:
            problem = str(error)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            ValueError,
            OSError,
            RuntimeError,
            SyntaxError,
        ) as error:
            problem = f"it is truncated or damaged ({error})" if looks_like_zip else "it is not an .npz file"
    raise ValueError(f"cannot load {os.fspath(path)!r} as NormalEquations: {problem}")


class _Archive(NamedTuple):
    zip: zipfile.ZipFile
    size: int

    def shape(self, name: str, kinds: str) -> tuple[int, ...]:
        """A member's shape, from its header alone, checked against the bytes that are really there."""
        if f"{name}.npy" not in self.zip.namelist():
            raise _BadFile(f"it lacks {name!r}, so lsqx did not write it, or it is damaged")
        info = self.zip.getinfo(f"{name}.npy")
        with self.zip.open(info) as member:
            reader = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
            shape, _, dtype = reader(member)
            claimed = member.tell() + math.prod(shape) * dtype.itemsize
        if dtype.kind not in kinds:
            raise _BadFile(f"{name!r} has dtype {dtype}, which does not belong there")
        room = self.size * (1 if info.compress_type == zipfile.ZIP_STORED else _MOST_COMPRESSION)
        if claimed != info.file_size or claimed > room:
            raise _BadFile(f"it is truncated or damaged: {name!r} claims shape {shape}, which its data do not fill")
        return shape

    def array(self, name: str) -> np.ndarray:
        with self.zip.open(f"{name}.npy") as member:
            array = npy.read_array(member, allow_pickle=False)
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def scalar(self, name: str, kinds: str) -> np.ndarray:
        if (shape := self.shape(name, kinds)) != ():
            raise _BadFile(f"{name!r} has shape {shape}, but should be one value")
        return self.array(name)


def _read_archive(archive: _Archive) -> Saved:
    if "format.npy" not in archive.zip.namelist() or archive.scalar("format", "U") != FORMAT:
        raise _BadFile("it is a foreign .npz file, not an lsqx checkpoint")
    version = int(archive.scalar("version", "iu"))
    if version > VERSION:
        raise _BadFile(f"its format version, {version}, is newer than this lsqx reads ({VERSION}); upgrade lsqx")
    n, method, dtype = (
        int(archive.scalar("n", "iu")),
        str(archive.scalar("method", "U")),
        str(archive.scalar("dtype", "U")),
    )
    if version < 1 or method not in ("cholesky", "qr") or dtype not in ("", "float32", "float64"):
        raise _BadFile(f"it is damaged: version {version}, method {method!r}, dtype {dtype!r}")
    if not 1 <= n <= MOST_UNKNOWNS:
        raise _BadFile(f"it claims {n:,} unknowns, but the limit is {MOST_UNKNOWNS:,}")
    cores = core_axes(method) if archive.scalar("has_rows", "b") else {}
    _check_shapes({key: archive.shape(key, "i" if key == "n_obs" else "f") for key in cores}, cores, n)
    notes = {key: archive.scalar(key, kinds) for key, kinds in _NOTES.items()}
    units = (
        tuple(str(archive.scalar(key, "U")) for key in _UNITS) if f"{_UNITS[0]}.npy" in archive.zip.namelist() else ()
    )
    arrays = {key: archive.array(key) for key in cores}
    return Saved(n, method, np.dtype(dtype) if dtype else None, arrays, notes, units)


def _check_shapes(shapes: dict[str, tuple[int, ...]], cores: dict[str, int], n: int) -> None:
    for key, shape in shapes.items():
        own = (2 * n if shapes["gram"][-1:] == (2 * n,) else n,) * cores[key]
        expected = shapes["n_obs"] + own
        may_be_shared = cores[key] == 2 and shape[-2:] == own and len(shape) <= len(expected)
        if shape != expected and not (may_be_shared and all(a in (1, b) for a, b in zip(shape[::-1], expected[::-1]))):
            raise _BadFile(f"{key!r} has shape {shape}, but {n} unknowns call for {expected}")

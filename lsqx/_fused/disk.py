"""The folder in which kernels outlive their process.

An entry is code that will run, so only one that this user alone could have written is read. Whatever goes wrong here
costs a build, and nothing else.
"""

import contextlib
import hashlib
import json
import os
import re
import stat
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

MOST_BYTES = 256 << 20  # some thousands of kernels
_OURS = re.compile(r"[0-9a-f]{64}(\.\w+)?\.kernel")  # the folder may hold other files, which are left alone
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Neither a link nor a pipe may stand in for an entry.
_READING = os.O_RDONLY | sum(getattr(os, flag, 0) for flag in ("O_BINARY", "O_NOFOLLOW", "O_NONBLOCK"))


class Entry(NamedTuple):
    facts: dict[str, Any]  # what JSON can hold
    code: bytes = b""


def private_folder() -> Path | None:
    """It is made if need be. None if the cache is turned off, or if others could write there."""
    named = os.environ.get("LSQX_CACHE")
    if named == "":
        return None
    try:
        folder = Path(named).expanduser() if named else _users_caches() / "lsqx"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        is_private = _is_in_profile(folder) if sys.platform == "win32" else _is_private(folder.stat())
    except (OSError, RuntimeError):  # the second is for a user with no home
        return None
    return folder if is_private else None


def _users_caches() -> Path:
    named = Path(os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", ""))
    usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")
    return named if named.is_absolute() else Path.home() / usual


def _is_private(status: os.stat_result) -> bool:
    return sys.platform == "win32" or (
        status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )


def _is_in_profile(folder: Path) -> bool:
    """Python cannot read Windows' permissions, but those of a user's profile keep others out."""
    return any(folder.resolve().is_relative_to(own.resolve()) for own in (Path.home(), _users_caches()))


def _checksum(key: str, body: bytes) -> bytes:
    """It covers the key, so that an entry is good under no other name."""
    return hashlib.sha256(key.encode() + body).digest()


def read(folder: Path, key: str) -> Entry | None:
    path = folder / f"{key}.kernel"
    try:
        with open(path, "rb", opener=lambda name, _: os.open(name, _READING)) as file:
            status = os.fstat(file.fileno())
            if not (stat.S_ISREG(status.st_mode) and _is_private(status) and status.st_size <= MOST_BYTES):
                return None
            checksum, body = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(key, body):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # which tells when it was last used
    facts, _, code = body.partition(b"\n")
    return Entry(json.loads(facts), code)


def write(folder: Path, key: str, entry: Entry) -> None:
    """Others see all of it or none. A crash of the system may yet leave a part, which its checksum then shows."""
    body = json.dumps(entry.facts).encode() + b"\n" + entry.code
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(".kernel", f"{key}.", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, body) + body)
            os.replace(draft, folder / f"{key}.kernel")
        except BaseException:
            os.unlink(draft)
            raise
        _trim(folder)


def _trim(folder: Path) -> None:
    """Drops the least recently used, and with them any drafts that a killed process has left."""
    found = []
    for name in filter(_OURS.fullmatch, os.listdir(folder)):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = os.lstat(os.path.join(folder, name))
            found.append((status.st_mtime_ns, status.st_size, name))
    total = 0
    for _, size, name in sorted(found, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                (folder / name).unlink()

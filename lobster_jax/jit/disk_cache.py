"""Compiled programs on disk: private to their user, bounded in size, and checked before they are loaded."""

import contextlib
import functools
import hashlib
import os
import stat
import tempfile
import warnings
import zlib
from pathlib import Path

import platformdirs

MAX_BYTES = 1_000_000_000
SUFFIX = ".program"
# What may be deleted to make room: entries, unfinished ones, and those that JAX's own cache keeps here.
_ENTRIES = (f"*{SUFFIX}", f"*{SUFFIX}-*", "jit_*-cache")
_CHECKSUM_BYTES = 32


class DiskCache:
    """A folder of entries by key. Any fault in it costs a compilation, and is never an error."""

    def __init__(self, folder: Path, most_bytes: int = MAX_BYTES) -> None:
        self.folder, self.most_bytes = folder, most_bytes

    def read(self, key: str) -> bytes | None:
        """The entry, or None if it is absent or damaged. The next `write` replaces a damaged one."""
        path = self.folder / f"{key}{SUFFIX}"
        try:
            if not _is_ours(path.stat()):
                return None
            stored = path.read_bytes()
        except OSError:
            return None
        checksum, packed = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != _checksum(key, packed):
            return None
        with contextlib.suppress(OSError):
            path.touch()
        return zlib.decompress(packed)

    def write(self, key: str, content: bytes) -> None:
        packed = zlib.compress(content, level=1)
        with contextlib.suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Made readable by its owner alone, and renamed only once it is whole.
            handle, scratch = tempfile.mkstemp(prefix=f"{key}{SUFFIX}-", dir=self.folder)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(key, packed) + packed)
                os.replace(scratch, self.folder / f"{key}{SUFFIX}")
            finally:
                Path(scratch).unlink(missing_ok=True)
            self._prune()

    def _prune(self) -> None:
        """Delete the entries that have gone longest unused, until the rest fit."""
        entries = {path: path.stat() for pattern in _ENTRIES for path in self.folder.glob(pattern)}
        excess = sum(facts.st_size for facts in entries.values()) - self.most_bytes
        for path in sorted(entries, key=lambda path: entries[path].st_mtime):
            if excess <= 0:
                return
            path.unlink(missing_ok=True)
            excess -= entries[path].st_size


def disk_cache() -> DiskCache | None:
    """The cache that LOBSTER_JAX_CACHE names, or the user's own; None if that is off or cannot be trusted."""
    return _opened(os.environ.get("LOBSTER_JAX_CACHE", ""), os.environ.get("LOBSTER_JAX_CACHE_MB", ""))


@functools.cache
def _opened(named: str, megabytes: str) -> DiskCache | None:
    if named == "off":
        return None
    folder = Path(named or platformdirs.user_cache_dir("lobster-jax")).absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not named:
            folder.chmod(0o700)
        trusted = _is_ours(folder.stat())
    except OSError:
        return None
    if not trusted:
        warnings.warn(
            f"Other users can write to {folder}, so compiled programs will not be kept there. "
            "Set LOBSTER_JAX_CACHE to a folder of your own.",
            stacklevel=2,
        )
        return None
    if megabytes and not megabytes.isdigit():
        warnings.warn(
            f"LOBSTER_JAX_CACHE_MB is '{megabytes}', and is ignored. Give a whole number.", stacklevel=2
        )
    return DiskCache(folder, int(megabytes) * 1_000_000 if megabytes.isdigit() else MAX_BYTES)


def _is_ours(facts: os.stat_result) -> bool:
    """An entry is machine code, so nobody else may be able to write one. Windows keeps a profile private."""
    if not hasattr(os, "getuid"):
        return True
    return facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()

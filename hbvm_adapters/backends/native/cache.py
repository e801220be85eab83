"""Object code on disk, in the user's own cache folder.

Whatever goes wrong here costs a compilation, and nothing else.
"""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

from . import machine

# At about 100 kB each. The files written longest ago go first.
_MOST_FILES = 512
_DIGEST = hashlib.sha256().digest_size


def folder() -> Path:
    """Return the folder, which need not exist."""
    import platformdirs

    return platformdirs.user_cache_path("hbvm_adapters", appauthor=False)


def library(
    description: str,
    build: Callable[[], bytes],
    test: Callable[[machine.Library], None] | None = None,
) -> machine.Library:
    """Load the code that `build` makes, from the cache if it is there.

    `description` holds all that the code depends on, apart from this package's source,
    LLVM and the processor. New code is kept only if `test` raises nothing.
    """
    source = _source_digest()
    key = hashlib.sha256(repr((description, source, machine.identity())).encode())
    name = key.hexdigest()
    if source is not None and (code := _read(name)) is not None:
        return machine.Library(code)
    loaded = machine.Library(code := build())
    if test is not None:
        test(loaded)
    if source is not None:
        with contextlib.suppress(OSError, RuntimeError):
            _write(name, code)
    return loaded


@cache
def _source_digest() -> str | None:
    """Digest the packages that code is made from; None if there are no files."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    packages = ("backends", "engine", "equations", "driver", "hosts/diffrax")
    paths = sorted(path for name in packages for path in (root / name).rglob("*.py"))
    try:
        for path in paths:
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


def _seal(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _read(name: str) -> bytes | None:
    try:
        with (folder() / f"{name}.o").open("rb") as file:
            status, data = os.fstat(file.fileno()), file.read()
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return None
    # This code will be run, so nobody else may have been able to write it.
    if hasattr(os, "geteuid") and (
        status.st_uid != os.geteuid() or status.st_mode & 0o022
    ):
        return None
    code = data[_DIGEST:]
    return code if data[:_DIGEST] == _seal(name, code) else None


def _write(name: str, code: bytes) -> None:
    place = folder()
    place.mkdir(mode=0o700, parents=True, exist_ok=True)
    handle, temporary = tempfile.mkstemp(".part", dir=place)
    try:
        with open(handle, "wb") as file:
            file.write(_seal(name, code) + code)
        os.replace(temporary, place / f"{name}.o")
    finally:
        Path(temporary).unlink(missing_ok=True)
    files = sorted(place.glob("*.o"), key=lambda path: path.stat().st_mtime)
    for path in files[:-_MOST_FILES]:
        path.unlink(missing_ok=True)

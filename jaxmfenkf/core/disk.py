"""Files that appear whole or not at all, and that are known by their content."""

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

_WORTH_REMEMBERING = 2**16
# By the facts of a file that any change to it alters.
_large_digests: dict[str, str] = {}


@contextlib.contextmanager
def atomic(path: str | Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds.

    A `durable` file is on the disk by then, so that it outlasts a power cut too.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield temporary
        if durable:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def file_digest(path: Path) -> str:
    """A file is read again only if it has been written to, or replaced."""
    facts = path.stat()
    version = f"{facts.st_dev} {facts.st_ino} {facts.st_size} {facts.st_mtime_ns} {facts.st_ctime_ns}"
    if version in _large_digests:
        return _large_digests[version]
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    if facts.st_size >= _WORTH_REMEMBERING:
        _large_digests[version] = digest
    return digest


def recall_digests(path: Path) -> None:
    """Take over those that an earlier process stored, so that gigabytes are not read again."""
    if path.exists():
        _large_digests.update(json.loads(path.read_text()))


def store_digests(path: Path) -> None:
    write_text(path, json.dumps(_large_digests))

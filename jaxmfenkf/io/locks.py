"""Keeping two commands from writing to one folder."""

import contextlib
import errno
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from jaxmfenkf.core.errors import InputError

_BEAT, _STALE = 5.0, 60.0  # seconds


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """The system frees the lock if its holder is killed. Where it has no locks, a lease runs out instead."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as file:
        try:
            _lock(file.fileno())
            held = True
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES, errno.EDEADLK):
                raise _busy(folder) from None
            held = False
        with contextlib.nullcontext() if held else _lease(folder):
            yield


def _lock(descriptor: int) -> None:
    try:
        import fcntl
    except ImportError:
        raise OSError(errno.ENOSYS, "no flock") from None
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _busy(folder: Path, note: str = "") -> InputError:
    return InputError(f"Another jaxmfenkf command is writing to {folder}. Wait for it, or use another folder.{note}")


def _abandoned(path: Path) -> bool:
    """Both times are the file server's, since the nodes' clocks may differ."""
    (probe := path.with_name(".lock")).touch()
    host, _, pid = path.read_text().rpartition(" ")
    dead = host == socket.gethostname() and pid.isdigit() and not psutil.pid_exists(int(pid))
    return dead or probe.stat().st_mtime - path.stat().st_mtime > _STALE


@contextlib.contextmanager
def _lease(folder: Path) -> Iterator[None]:
    path, done = folder / ".lease", threading.Event()
    with contextlib.suppress(FileNotFoundError):
        if _abandoned(path):
            path.rename(taken := path.with_name(f".lease-{time.time_ns()}"))  # Only one rival can.
            taken.unlink()
    try:
        with path.open("x") as file:
            file.write(f"{socket.gethostname()} {os.getpid()}")
    except FileExistsError:
        raise _busy(folder, f" If it was killed, the folder is free {_STALE:g} s later.") from None

    def renew() -> None:
        while not done.wait(_BEAT):
            with contextlib.suppress(OSError):
                os.utime(path)

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        path.unlink(missing_ok=True)

"""Running an outside program with no shell, and ending it with all that it started."""

import contextlib
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

# Orphans are known by these, which they inherit in their environment.
_MARK, _OWNER = "JAXMFENKF_MEMBER", "JAXMFENKF_OWNER"
_POLL_SECONDS = 0.25
# The statuses of SIGKILL and SIGTERM, as Python and as a shell give them.
_KILLED = (-9, -15, 137, 143)
_starting = threading.Lock()
_last_duties: list[Callable[[], Any]] = []


class ProgramError(RuntimeError):
    """A program did not run to its end. `was_killed` says that a signal from outside ended it."""

    def __init__(self, message: str, was_killed: bool = False):
        super().__init__(message)
        self.was_killed = was_killed


def execute(
    command: Sequence[str],
    folder: Path,
    mark: str,
    timeout: float | None,
    output: IO[Any] | int,
    errors: IO[Any] | int,
    is_cancelled: Callable[[], bool] = lambda: False,
) -> None:
    """Run a program to its end, or raise ProgramError.

    Args:
        mark: by which `end_programs` finds it and all that it starts.
        output, errors: files, since a pipe would stay open while any descendant lives.
    """
    environment = os.environ | {_MARK: mark, _OWNER: str(os.getpid()), "PWD": str(folder)}
    try:
        with _starting:
            process = subprocess.Popen(
                command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=errors
            )
    except OSError as error:
        raise ProgramError(f"{command[0]} could not be started ({error.strerror}).") from None
    # `wait` with a timeout polls, and would add tens of milliseconds to every run.
    waiter = threading.Thread(target=process.wait, daemon=True)
    waiter.start()
    deadline = time.monotonic() + (timeout or float("inf"))
    while waiter.is_alive():
        waiter.join(max(0, min(_POLL_SECONDS, deadline - time.monotonic())))
        if waiter.is_alive() and ((late := time.monotonic() >= deadline) or is_cancelled()):
            end_programs(mark, process.pid)
            waiter.join()
            fate = f"timed out after {timeout:g} s" if late else "was cancelled"
            raise ProgramError(f"{command[0]} {fate}.")
    if process.returncode == -signal.SIGINT:
        raise KeyboardInterrupt
    if process.returncode:
        raise ProgramError(f"{command[0]} exited with status {process.returncode}.", process.returncode in _KILLED)


def end_programs(mark: str, root: int | None = None, key: str = _MARK) -> None:
    """Kill a process and its descendants, and whatever else has the `mark`."""
    import psutil

    doomed = []
    with contextlib.suppress(psutil.Error):
        doomed = [psutil.Process(root), *psutil.Process(root).children(recursive=True)] if root else []
    for _ in range(3):  # Until nothing has started meanwhile.
        doomed += [x for x in psutil.process_iter(["environ"]) if (x.info["environ"] or {}).get(key) == mark]
        for process in (x for x in doomed if x.pid != os.getpid()):
            with contextlib.suppress(psutil.Error):
                process.kill()
        if not doomed:
            return
        time.sleep(0.02)
        doomed = []


@contextlib.contextmanager
def before_exit(duty: Callable[[], Any]) -> Iterator[None]:
    """Inside the block, `duty` is done even if a signal ends this process without unwinding it."""
    _last_duties.append(duty)
    try:
        yield
    finally:
        _last_duties.remove(duty)


def end_all_programs() -> None:
    """Before this process exits. No other starts from now on."""
    _starting.acquire(timeout=1)
    for duty in reversed(list(_last_duties)):
        duty()
    end_programs(str(os.getpid()), os.getpid(), _OWNER)


def is_our_log(path: Path) -> bool:
    """Whether this process's own output goes to that file, which therefore changes all the time."""
    with contextlib.suppress(OSError):
        return any(os.path.samestat(path.stat(), os.fstat(stream)) for stream in (1, 2))
    return False


def share_the_gpus() -> None:
    """Before JAX starts: take their memory as it is needed, and not three quarters of each at once."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def core_count() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1

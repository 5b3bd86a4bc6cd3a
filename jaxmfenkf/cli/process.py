"""What the command does to its own process: it keeps stdout for the result, and stops at Ctrl-C."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from typing import NoReturn

INTERRUPTED = 130
interrupted = threading.Event()

_leaving = threading.Lock()
_GRACE_SECONDS = 1.0


def reserve_stdout() -> None:
    """Whatever compiled code or a child prints goes to stderr from now on."""
    with contextlib.suppress(OSError, AttributeError):
        sys.stdout.flush()
        own = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")
        os.dup2(2, 1)
        sys.stdout = own


def watch_for_interrupts() -> None:
    """Python notices a signal only between its own steps, and compiled code may take hours over one."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())

    def watch() -> None:
        while reader.recv(1) != bytes([signal.SIGINT]):
            pass
        interrupted.set()
        time.sleep(_GRACE_SECONDS)
        exit_interrupted()

    threading.Thread(target=watch, daemon=True).start()


def stop_when_terminated() -> None:
    """A queue that ends a job sends SIGTERM, which would leave the programs that it started running."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, lambda *_: exit_interrupted())


def exit_interrupted() -> NoReturn:
    """Without waiting for the computation that is still under way, and with the programs that it started."""
    from jaxmfenkf.core.processes import end_all_programs

    with _leaving:
        print(
            "\nInterrupted. What has finished is stored; repeat the command with the same --out.",
            file=sys.stderr,
            flush=True,
        )
        end_all_programs()
        os._exit(INTERRUPTED)

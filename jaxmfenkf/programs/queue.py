"""A batch queue's jobs as dask workers: kept private, replaced when they end, and cancelled when we do.

dask-jobqueue writes and submits each job. It never submits one again, and does not pass a refusal on, so the jobs
are watched here.
"""

import contextlib
import dataclasses
import functools
import logging
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.processes import before_exit

logger = logging.getLogger("jaxmfenkf")

# The command that asks after a job, and what it says of one that has left the queue.
_STATUS = {
    "slurm": (["squeue", "--noheader", "--format=%T", "--jobs"], r"\A\s*\Z|Invalid job id"),
    "pbs": (["qstat"], r"Unknown Job|has finished| [CF] "),
    "sge": (["qstat", "-j"], r"do not exist"),
    "lsf": (["bjobs"], r"is not found| EXIT | DONE "),
}
_TEND_SECONDS = 1.0
# A worker that has crashed is restarted inside its job, within about this long.
_RESTART_SECONDS = 10.0
_FIRST_ASKING_SECONDS = 5.0
_LONGEST_ASKING_SECONDS = 120.0
# For each job that was asked for, this many may end with no task done.
_PATIENCE = 3
_LOOPBACK = "127.0.0.1:0"


class QueueSettings(Protocol):
    """A configuration's `[cluster]`."""

    @property
    def kind(self) -> str: ...
    @property
    def jobs(self) -> int: ...
    @property
    def parameters(self) -> dict[str, Any]: ...


@dataclasses.dataclass
class _Job:
    """
    Attributes:
        handle: dask-jobqueue's job.
        last_seen: when one of its workers was last connected, or None while it waits in the queue.
        ask_at, ask_every: when to ask the queue after it. Queues dislike being asked often.
    """

    name: str
    handle: Any
    ask_at: float
    ask_every: float = _FIRST_ASKING_SECONDS
    last_seen: float | None = None


class BatchQueue:
    def __init__(self, cluster: Any, kind: str, wanted: int):
        self.cluster = cluster
        self.kind = kind
        self.wanted = wanted
        self.jobs: list[_Job] = []
        self.submitted = 0
        self.fruitless = 0
        self.tended = -float("inf")

    def note_progress(self) -> None:
        self.fruitless = 0

    def tend(self) -> None:
        """Replace the jobs that have ended. Call it while waiting for tasks."""
        now = time.monotonic()
        if now < self.tended + _TEND_SECONDS:
            return
        self.tended = now
        connected = [str(worker.name) for worker in list(self.cluster.scheduler.workers.values())]
        for job in list(self.jobs):
            if any(name == job.name or name.startswith(f"{job.name}-") for name in connected):
                job.last_seen = now
            elif self._has_ended(job, now):
                self._retire(job)
        while len(self.jobs) < self.wanted:
            self._submit()

    def _has_ended(self, job: _Job, now: float) -> bool:
        if job.last_seen is not None:
            return now > job.last_seen + _RESTART_SECONDS
        if now < job.ask_at:
            return False
        job.ask_every = min(2 * job.ask_every, _LONGEST_ASKING_SECONDS)
        job.ask_at = now + job.ask_every
        command, gone = _STATUS[self.kind]
        try:
            answer = subprocess.run([*command, job.handle.job_id], capture_output=True, text=True, timeout=30)
        except (OSError, subprocess.TimeoutExpired):  # A queue that cannot be asked may still start it.
            return False
        return re.search(gone, answer.stdout + answer.stderr) is not None

    def _retire(self, job: _Job) -> None:
        self.jobs.remove(job)
        self.cluster.sync(job.handle.close)
        self.fruitless += 1
        logs = job.handle.log_directory
        if self.fruitless < _PATIENCE * self.wanted:
            logger.warning("Job %s has ended, so another is submitted.", job.handle.job_id)
        elif job.last_seen is None:
            raise InputError(
                f"{self.fruitless} jobs ended before their workers reached the scheduler. Their logs are in {logs}. "
                "Check that the nodes have this Python, and set cluster.parameters.interface to a network they share."
            )
        else:
            raise InputError(
                f"{self.fruitless} jobs in a row ended before any task was done. Their logs are in {logs}. "
                "Give them a longer walltime or more memory, in cluster.parameters."
            )

    def _submit(self) -> None:
        (specification,) = self.cluster.new_worker_spec().values()
        name = f"jaxmfenkf{self.submitted}"
        self.submitted += 1
        address = self.cluster.scheduler.contact_address or self.cluster.scheduler.address
        handle = specification["cls"](address, name=name, **specification["options"])
        self.jobs.append(_Job(name, handle, ask_at=time.monotonic() + _FIRST_ASKING_SECONDS))
        try:
            self.cluster.sync(handle.start)
        except (OSError, RuntimeError, ValueError) as error:
            reason = " ".join(str(error).rpartition("stderr:")[2].split())
            raise InputError(
                f"The queue did not take the job from `{handle.submit_command}`: {reason} Check [cluster]."
            ) from None

    def cancel(self) -> None:
        self.wanted = 0
        while self.jobs:
            with contextlib.suppress(OSError):
                self.cluster.sync(self.jobs.pop().handle.close)


@contextlib.contextmanager
def open_queue(settings: QueueSettings, jobs: int, folder: Path) -> Iterator[BatchQueue]:
    """Its jobs are submitted when it is first tended. Its keys lie in `folder`, where only the user can read them."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        import cryptography  # noqa: F401
        import dask
        import dask_jobqueue
    except ImportError:
        raise InputError(
            '[cluster] needs dask-jobqueue and cryptography. Install the extra: pip install ".[jobqueue]".'
        ) from None
    if signal.getsignal(signal.SIGINT) is not on_interrupt:  # Importing it makes Ctrl-C exit with 0.
        signal.signal(signal.SIGINT, on_interrupt)

    with contextlib.ExitStack() as stack:
        folder.mkdir(parents=True, exist_ok=True)
        keys = Path(tempfile.mkdtemp(prefix="keys-", dir=folder)).absolute()
        remove_keys = functools.partial(shutil.rmtree, keys, ignore_errors=True)
        stack.callback(remove_keys)
        stack.enter_context(before_exit(remove_keys))

        parameters = _private(settings.parameters, keys, folder.absolute() / "queue-logs")
        has_dashboard = "dashboard_address" in settings.parameters.get("scheduler_options", {})
        try:
            with dask.config.set({} if has_dashboard else {"distributed.scheduler.http.routes": []}):
                cluster = getattr(dask_jobqueue, f"{settings.kind.upper()}Cluster")(**parameters)
        except (TypeError, ValueError, RuntimeError) as error:
            # Its own message goes on to list the parameters, which may hold tokens.
            raise InputError(
                f"cluster.parameters: {str(error).splitlines()[0].partition('. Very likely')[0]}"
            ) from None
        stack.enter_context(cluster)
        if not has_dashboard:
            cluster.loop.add_callback(cluster.scheduler.http_server.stop)

        queue = BatchQueue(cluster, settings.kind, jobs)
        stack.callback(queue.cancel)
        stack.enter_context(before_exit(queue.cancel))
        yield queue


def _private(given: dict[str, Any], keys: Path, logs: Path) -> dict[str, Any]:
    """dask runs whatever a client sends. So only this command's keys may connect, and no page is served."""
    if "n_workers" in given:
        raise InputError("cluster.parameters.n_workers: say how many jobs to submit with cluster.jobs.")
    parameters = {"security": True, "shared_temp_directory": str(keys), "log_directory": str(logs)} | given
    parameters["security"] = parameters["security"] or None
    own_options = given.get("scheduler_options", {})
    parameters["scheduler_options"] = {"dashboard_address": _LOOPBACK, "dashboard": "dashboard_address" in own_options}
    parameters["scheduler_options"] |= own_options
    no_pages = ["--no-dashboard", "--dashboard-address", _LOOPBACK]
    parameters["worker_extra_args"] = [*no_pages, *given.get("worker_extra_args", [])]
    return parameters

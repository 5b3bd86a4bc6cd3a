"""Running a sweep's batches on dask.distributed, which does the scheduling and replaces lost workers' tasks."""

import contextlib
import logging
import threading
import uuid
from collections.abc import Iterator
from typing import Any

import jax

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.experiments.batches import BatchRunner, Plan, Scores, plan
from jaxmfenkf.io.config import Settings, validate
from jaxmfenkf.problem import Problem
from jaxmfenkf.workflows.build import Builder

CONNECT_SECONDS = 5

# What a worker keeps between the tasks of one sweep. Its devices serve one batch at a time.
_worker: dict[str, Any] = {}
_lock = threading.Lock()


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs dask.distributed. Install the extra: pip install ".[dask]".') from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"The scheduler at {address} could not be reached within {CONNECT_SECONDS} s ({error}). "
            "Start one with `dask scheduler`, and pass the address that it prints."
        ) from None
    with client:
        yield client


def run_on_cluster(client: Any, groups: list[Any], problem: Problem | None) -> Iterator[dict[str, Scores]]:
    from distributed import as_completed

    if not client.nthreads():
        logging.getLogger("jaxmfenkf").warning("The scheduler has no workers yet. Waiting for `dask worker`.")
    sweep, tasks = uuid.uuid4().hex, as_completed(loop=client.loop)
    shared = None if problem is None else client.submit(_Box.unwrap, _Box(problem), pure=False)
    for number, group in enumerate(groups):
        first = group.pending[0]
        # The batch is sized on a worker, whose device may be nothing like this machine's.
        request = _Box((first.config.dump(), group.varying, group.runs))
        layout: Plan = client.submit(_plan, sweep, shared, request, pure=False).result()
        size = min(layout.batch, max(1, group.runs // max(1, len(client.nthreads()))))
        layout = Plan(layout.varying, -(-size // layout.devices), layout.devices, layout.ranks)
        for begin in range(0, len(group.pending), layout.batch):
            jobs = [(job.name, job.config.dump(), job.seed) for job in group.pending[begin : begin + layout.batch]]
            tasks.add(client.submit(_run, sweep, shared, _Box((number, layout, jobs)), pure=False, priority=-number))
    for task in tasks:
        yield task.result()


class _Box:
    """Keeps dask from reading nested lists and tuples as a task graph."""

    def __init__(self, content: Any):
        self.content = content

    def unwrap(self) -> Any:
        return self.content


def _cell(sweep: str, problem: Problem | None, settings: Settings) -> Any:
    if _worker.get("sweep") != sweep:
        _worker.clear()
        _worker.update(sweep=sweep, builder=Builder(problem), runners={})
    config = validate(settings)
    jax.config.update("jax_enable_x64", (problem.precision if problem else config.run.precision) == "float64")
    return _worker["builder"].cell(config)


def _plan(sweep: str, problem: Problem | None, request: _Box) -> Plan:
    settings, varying, runs = request.content
    with _lock:
        return plan(
            _cell(sweep, problem, settings), varying, runs, settings["run"]["ranks"], settings["run"].get("devices")
        )


def _run(sweep: str, problem: Problem | None, request: _Box) -> dict[str, Scores]:
    group, layout, jobs = request.content
    names, settings, seeds = zip(*jobs, strict=True)
    with _lock:
        cells = [_cell(sweep, problem, one) for one in settings]
        if group not in _worker["runners"]:
            devices = min(layout.devices, jax.local_device_count())
            _worker["runners"][group] = BatchRunner(
                cells[0], Plan(layout.varying, -(-layout.batch // devices), devices, layout.ranks)
            )
        return dict(zip(names, _worker["runners"][group](cells, seeds), strict=True))

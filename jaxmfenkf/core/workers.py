"""Where tasks run: on dask's threads here, on a scheduler's workers, or on those that a batch queue starts."""

import contextlib
import functools
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from jaxmfenkf.core.errors import InputError

logger = logging.getLogger("jaxmfenkf")

T = TypeVar("T")
CONNECT_SECONDS = 5


@contextlib.contextmanager
def connect(address: Any) -> Iterator[Any]:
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


@contextlib.contextmanager
def client_for(scheduler: str | None, cluster: Any, workers: int | None) -> Iterator[Any]:
    """None for this machine's own threads. `cluster` is a configuration's section of that name."""
    if scheduler and workers:
        raise InputError("--workers is for this machine. With --scheduler, the scheduler's own workers are used.")
    if scheduler:
        with connect(scheduler) as client:
            if not client.nthreads():
                logger.warning("The scheduler at %s has no workers yet. Waiting for some.", scheduler)
            yield client
    elif cluster is None:
        yield None
    else:
        with _queue(cluster) as queue, connect(queue) as client:
            queue.scale(jobs=workers or cluster.jobs)
            yield client


def _queue(cluster: Any) -> Any:
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError('[cluster] needs dask-jobqueue. Install the extra: pip install ".[jobqueue]".') from None
    try:
        return getattr(dask_jobqueue, f"{cluster.kind.upper()}Cluster")(**cluster.parameters)
    except (TypeError, ValueError) as error:
        raise InputError(f"cluster.parameters: {error}") from None


def each(
    task: Callable[[Any], T],
    items: Sequence[Any],
    client: Any,
    threads: int,
    finished: Callable[[T], Any] = lambda _: None,
) -> list[T]:
    """`task` of every item, in their order. `finished` gets each result as it comes."""
    calls = [functools.partial(task, item) for item in items]
    if client is None:
        import dask
        from dask.callbacks import Callback

        # Boxed, so that dask does not look inside.
        tasks = [
            dask.delayed(lambda call=call: [call()], pure=False)(dask_key_name=f"task-{i:07}")
            for i, call in enumerate(calls)
        ]
        with Callback(posttask=lambda _, result, *__: finished(result[0])):
            return [x[0] for x in dask.compute(*tasks, scheduler="threads", num_workers=threads, optimize_graph=False)]
    from distributed import KilledWorker, as_completed

    futures = [client.submit(call, pure=False, priority=-number) for number, call in enumerate(calls)]
    try:
        for future in as_completed(futures, loop=client.loop):
            finished(future.result())
        return client.gather(futures)
    except KilledWorker:
        raise InputError("Several workers in a row died on one task. Do they have enough memory, and time?") from None


def is_cancelled() -> bool:
    """In a task on a scheduler's worker: whether its client has gone, or no longer wants it."""
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        worker = get_worker()
        return worker.state.tasks[worker.get_current_task()].state == "cancelled"
    except (ValueError, KeyError):
        return False

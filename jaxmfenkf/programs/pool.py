"""Where tasks run: on threads here, on a dask scheduler's workers, or on those that a batch queue starts."""

import abc
import concurrent.futures
import contextlib
import functools
import logging
import sys
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.processes import core_count
from jaxmfenkf.programs.queue import BatchQueue, QueueSettings, open_queue

logger = logging.getLogger("jaxmfenkf")

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_SECONDS = 5
_POLL_SECONDS = 0.5


class Pool(abc.ABC):
    @abc.abstractmethod
    def finishing(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[tuple[int, Result]]:
        """`task` of every item, with that item's number, as each finishes. They start in their order."""

    def each(
        self, task: Callable[[Item], Result], items: Sequence[Item], finished: Callable[[Result], Any] | None = None
    ) -> list[Result]:
        """`task` of every item, in their order. `finished` gets each result as it comes."""
        results = {}
        for number, result in self.finishing(task, items):
            results[number] = result
            if finished is not None:
                finished(result)
        return [results[number] for number in range(len(items))]


class Threads(Pool):
    """On this machine. No port is opened."""

    def __init__(self, count: int | None = None):
        self.count = count or core_count()

    def finishing(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[tuple[int, Result]]:
        threads = concurrent.futures.ThreadPoolExecutor(self.count)
        interrupted = False
        try:
            numbers = {threads.submit(task, item): number for number, item in enumerate(items)}
            for future in concurrent.futures.as_completed(numbers):
                yield numbers[future], future.result()
        except KeyboardInterrupt:
            interrupted = True
            raise
        finally:  # After an error, the tasks at work end before their files are cleared away.
            threads.shutdown(wait=not interrupted, cancel_futures=True)


class Cluster(Pool):
    """On dask.distributed, which gives a lost worker's tasks to another."""

    def __init__(self, client: Any, queue: BatchQueue | None = None):
        from jaxmfenkf.programs.worker import PoliteWorker

        self.client = client
        self.queue = queue
        client.register_plugin(PoliteWorker(serves_pages=queue is None))

    def finishing(self, task: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[tuple[int, Result]]:
        from distributed import as_completed

        # Bound beforehand, so that dask does not look for tasks inside an item.
        calls = [functools.partial(task, item) for item in items]
        numbers = {self.client.submit(call, pure=False, priority=-n): n for n, call in enumerate(calls)}
        finished = as_completed(numbers, loop=self.client.loop)
        while not finished.is_empty():
            with finished.thread_condition:
                finished.thread_condition.wait_for(finished.has_ready, _POLL_SECONDS)
            self.tend()
            for future in finished.next_batch(block=False):
                yield numbers[future], self.result(future)

    def wait(self, futures: Collection[Any]) -> None:
        """Until one of them is done, or for so long that workers may have come or gone."""
        from distributed import wait

        if futures:
            with contextlib.suppress(TimeoutError), self.client.as_current():
                wait(list(futures), timeout=_POLL_SECONDS, return_when="FIRST_COMPLETED")
        else:
            time.sleep(_POLL_SECONDS)
        self.tend()

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            result = future.result()
        except KilledWorker:
            raise InputError(
                "Several workers in a row died on one task. Give them more memory, or a longer walltime."
            ) from None
        if self.queue is not None:
            self.queue.note_progress()
        return result

    def tend(self) -> None:
        if self.queue is not None:
            self.queue.tend()
        if self.client.status != "running":
            raise InputError("The connection to the scheduler was lost. What has finished is stored.")


@contextlib.contextmanager
def open_pool(scheduler: str | None, queue: QueueSettings | None, workers: int | None, folder: Path) -> Iterator[Pool]:
    """
    Args:
        scheduler: the address of a dask scheduler. It goes before `queue`.
        workers: how many threads, or how many of the queue's jobs.
        folder: for the queue's keys and logs. Its jobs must be able to read it.
    """
    if scheduler and workers:
        raise InputError("--workers is for this machine. With --scheduler, the scheduler's own workers are used.")
    if scheduler:
        with _connect(scheduler) as client:
            if not client.nthreads():
                logger.warning("The scheduler at %s has no workers yet. Waiting for some.", scheduler)
            yield Cluster(client)
    elif queue is not None:
        with open_queue(queue, workers or queue.jobs, folder) as opened, _connect(opened.cluster) as client:
            yield Cluster(client, opened)
    else:
        yield Threads(workers)


def _connect(address: Any) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs dask.distributed. Install the extra: pip install ".[dask]".') from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"The scheduler at {address} could not be reached within {CONNECT_SECONDS} s ({error}). "
            "Start one with `dask scheduler`, and pass the address that it prints."
        ) from None


class Boxed:
    """Keeps dask from reading nested lists and tuples as a graph of tasks."""

    def __init__(self, content: Any):
        self.content = content

    def unwrap(self) -> Any:
        return self.content


def current_worker() -> Any:
    """The dask worker whose task this is, or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


def is_cancelled() -> bool:
    """In a task on a dask worker: whether its client has gone, or no longer wants it."""
    if (worker := current_worker()) is None:
        return False
    task = worker.state.tasks.get(worker.get_current_task())
    return task is not None and task.state == "cancelled"

"""What every dask worker is told before its first task. This module needs dask.distributed."""

from typing import Any

from distributed import WorkerPlugin

from jaxmfenkf.core.processes import share_the_gpus


class PoliteWorker(WorkerPlugin):
    """`serves_pages` is false for the workers that we start, whose HTTP server would answer anyone."""

    name = "jaxmfenkf"

    def __init__(self, serves_pages: bool):
        self.serves_pages = serves_pages

    def setup(self, worker: Any) -> None:
        share_the_gpus()
        if not self.serves_pages:
            worker.http_server.stop()

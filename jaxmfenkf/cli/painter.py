"""Drawing a run's summary in a second process.

The plotting libraries take seconds to load. That process loads them on a spare core while this one sets JAX up.
"""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path


@contextlib.contextmanager
def painter(*, low_priority: bool = False) -> Iterator[Callable[[Path, Path], None]]:
    """A function that draws a result file to an image. The process ends with this block, or with its parent.

    With `low_priority` it takes a smaller part of a busy processor.
    """
    process = None
    if "matplotlib.figure" not in sys.modules:
        with contextlib.suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
            if low_priority and hasattr(os, "setpriority"):
                os.setpriority(os.PRIO_PROCESS, process.pid, 5)

    def draw(source: Path, image: Path) -> None:
        done = False
        if process is not None and process.stdin and process.stdout:
            with contextlib.suppress(OSError):
                os.write(process.stdin.fileno(), json.dumps([str(source), str(image)]).encode() + b"\n")
                done = process.stdout.readline() == b"done\n"
        if not done:  # Here, whatever went wrong is reported.
            from jaxmfenkf.plots.files import draw_to_file

            draw_to_file(source, image, overwrite=True)

    try:
        yield draw
    finally:
        if process is not None:
            process.kill()
            process.communicate()


def _serve() -> None:
    import netCDF4  # noqa: F401
    import xarray as xr

    from jaxmfenkf.plots.files import draw_to_file
    from jaxmfenkf.plots.style import colour_map, new_figure

    # Much else is loaded on first use.
    figure = new_figure(1, 1)
    figure.subplots().pcolormesh(xr.DataArray([[0.0]], {"y": [0], "x": [0]}).rolling(x=1).sum(), cmap=colour_map("amp"))
    figure.draw_without_rendering()
    for request in sys.stdin:
        source, image = map(Path, json.loads(request))
        draw_to_file(source, image, overwrite=True)
        os.write(1, b"done\n")
    os._exit(0)  # Nothing is left to clean up, and the command is waiting.


if __name__ == "__main__":
    _serve()

"""Drawing the package's own files, and saving figures."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from jaxmfenkf.core.disk import atomic
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.files import STAMP_KEYS, check_stamp, is_stamped
from jaxmfenkf.io.netcdf import open_netcdf
from jaxmfenkf.plots.cycles import plot_cycles
from jaxmfenkf.plots.fields import plot_analysis
from jaxmfenkf.plots.forecasts import plot_forecast
from jaxmfenkf.plots.inversions import plot_inversion
from jaxmfenkf.plots.observations import plot_observations
from jaxmfenkf.plots.runs import plot_result
from jaxmfenkf.plots.style import draw_field, limits_of, new_figure
from jaxmfenkf.plots.sweeps import plot_sweep


def plot_file(path: str | Path) -> Figure:
    """The figure for `result.nc`, `analysis.nc`, `summary.nc`, `posterior.nc` or another file of a command's.

    Args:
        path: of that file.
    """
    painters = {"result": plot_result, "sweep": plot_sweep, "simulation": _plot_states}
    painters |= {
        "analysis": plot_analysis,
        "observations": plot_observations,
        "cycles": plot_cycles,
        "inversion": plot_inversion,
        "forecast": plot_forecast,
    }
    with open_netcdf(Path(path)) as dataset:
        return painters[check_stamp(Path(path), dataset.attrs, *painters)](dataset)


def _plot_states(dataset: Any) -> Figure:
    states, figure = next(iter(dataset.data_vars.values())), new_figure(9, 4.5)
    panels = (
        {"all": states} if states.ndim == 2 else {"first": states[0], "last": states[-1], "mean": states.mean(axis=0)}
    )
    for axes, (title, field) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        figure.colorbar(draw_field(axes, field, title, limits_of(field)), ax=axes, label=f"{states.name} (model units)")
    return figure


def save(figure: Figure, path: Path, attributes: Mapping[str, Any]) -> None:
    """Write a figure, with the versions and the configuration in its metadata."""
    description = json.dumps({key: str(attributes[key]) for key in STAMP_KEYS if key in attributes})
    # Maps keep their aspect, which moves their colour bars, so that the layout only settles in a second pass.
    for _ in range(2 if len(figure.subfigs) > 0 and "names" in attributes else 1):
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    figure.set_layout_engine(None)  # Otherwise saving draws everything twice.
    with atomic(path) as temporary:
        figure.savefig(
            temporary, dpi=110, metadata={"Subject" if path.suffix == ".pdf" else "Description": description}
        )


def draw_to_file(source: Path, image: Path | None, overwrite: bool) -> Path:
    """Without a name for the image, take a free one beside `source`. A folder gets such a name too."""
    figure = plot_file(source)
    if image is None or image.is_dir() or not image.suffix:
        folder, number = image or source.parent, 1
        image = folder / f"{source.stem}.png"
        while image.exists() and not (overwrite and is_stamped(image)):
            number += 1
            image = folder / f"{source.stem}-{number}.png"
    if image.suffix not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out {image}: the image must be a .png, .pdf or .svg file.")
    if image.exists() and not is_stamped(image):
        raise InputError(f"{image} already exists, and jaxmfenkf did not write it. Choose another name with --out.")
    if image.exists() and not overwrite:
        raise InputError(f"{image} already exists. Choose another place with --out, or pass --overwrite.")
    with open_netcdf(source) as dataset:
        attributes = dict(dataset.attrs)
    save(figure, image, attributes)
    return image

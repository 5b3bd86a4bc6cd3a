"""RMSE against time for every family of filter on the double gyre: python bench/families.py [DIR]

Each family gets the same effort: four settings, tried on truth 1. The best is then scored on truth 0.
Finished runs are kept in DIR. Nothing else should be running, since the runs are timed.
"""

import json
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
import timing

timing.set_up()
import jaxmfenkf as mf
from jaxmfenkf.atomic import write_text
from jaxmfenkf.plots import save
from jaxmfenkf.plots.style import line_style, logarithmic, new_figure

HALF_GAIN = {"update": "deterministic"}
ADAPTIVE = HALF_GAIN | {"adaptive": True, "inflation": 1.0}
ROM = {"kind": "pod", "rank": 50, "inner_product": "energy", "members": 40, "inflation": 1.0}
GRID = {"kind": "grid", "members": 24, "inflation": 1.0}
RADII = {"localization": [18, 24, 35, 55]}

# name: the filter, and the four settings
FAMILIES = {
    "localized EnKF, 4": (ADAPTIVE | {"kind": "enkf"}, {"localization": [6, 8, 11, 15]}),
    "localized EnKF, 12": (ADAPTIVE | {"kind": "enkf", "members": 12}, {"localization": [15, 20, 30, 45]}),
    "hybrid EnKF, 4": (ADAPTIVE | {"kind": "enkf"}, {"localization": [12, 20], "hybrid": [0.002, 0.006]}),
    "shrinkage EnKF, 4": (HALF_GAIN | {"kind": "shrinkage"}, {"localization": [20, 40], "inflation": [1.0, 1.04]}),
    "MLEnKF, 4 + POD": (ADAPTIVE | {"kind": "mlenkf", "levels": [ROM]}, RADII),
    "MFEnKF, 4 + POD": (ADAPTIVE | {"levels": [ROM]}, RADII),
    "MFEnKF, 4 + learned POD": (ADAPTIVE | {"levels": [ROM | {"learned": True}]}, RADII),
    "MFEnKF, 2 + grid": (ADAPTIVE | {"members": 2, "levels": [GRID]}, RADII),
}
UNTUNED = {"the paper's MFEnKF, 4": {}, "the paper's EnKF, 40": {"kind": "enkf", "members": 40}}


def tuned(filter, settings, folder):
    axes = {f"filter.{name}": values for name, values in settings.items()}
    best = json.loads(mf.sweep({"problem": {"seed": 1}, "filter": filter, "sweep": axes}, out=folder).attrs["best"])
    return {key.removeprefix("filter."): value for key, value in best["parameters"].items()}


def main(out):
    figure, lines = (
        new_figure(8, 5),
        ["| filter, members | setting | RMSE | spread / RMSE | seconds |", "| --- " * 5 + "|"],
    )
    axes = figure.subplots()
    for index, name in enumerate([*FAMILIES, *UNTUNED]):
        folder = out / "".join(filter(str.isalnum, name))
        setting = tuned(*FAMILIES[name], folder / "tuning") if name in FAMILIES else {}
        chosen = FAMILIES[name][0] | setting if name in FAMILIES else UNTUNED[name]
        runs = mf.sweep({"filter": chosen, "run": {"seeds": [0, 1]}}, out=folder / "report")
        rmse, spread, seconds = (float(runs[score].mean(skipna=False)) for score in ("rmse", "spread", "seconds"))
        described = ", ".join(f"{key} {value:g}" for key, value in setting.items()) or "not tuned"
        lines.append(
            f"| {name} | {described} | {rmse:.3f} | {spread / rmse:.2f} | {seconds:.0f} |".replace("nan", "diverged")
        )
        style = line_style(index) | {
            "markersize": 9,
            "linestyle": "",
            "fillstyle": "none" if name in UNTUNED else "full",
        }
        axes.plot(seconds, rmse, label=name + " (diverged)" * (rmse != rmse), **style)
    logarithmic(axes, "x")
    axes.set(xlabel="time per run on one device (s)", ylabel="RMSE of ψ (nondimensional)")
    figure.legend(loc="outside right center", fontsize="small", title="filter, full-order members")
    save(figure, out / "families.png", {})
    write_text(out / "families.md", "\n".join([f"Measured on: {timing.machine()}.", "", *lines, ""]))
    print(*lines, sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "results/families"))

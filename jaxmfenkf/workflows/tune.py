"""`jaxmfenkf tune`: descend, then compare before and after on seeds that the descent did not use."""

import json
import logging
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tomli_w
from tqdm.auto import tqdm

from jaxmfenkf.core.disk import write_text
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.experiments.batches import BatchRunner, Cell, Prototype, batch_size
from jaxmfenkf.experiments.memory import check_memory
from jaxmfenkf.experiments.parameters import find_parameter, inflations_of
from jaxmfenkf.experiments.tuning import tune as descend
from jaxmfenkf.io.config import Settings, relative_to, validate, with_value
from jaxmfenkf.io.files import FORMAT_VERSION, stamp
from jaxmfenkf.io.inputs import input_files
from jaxmfenkf.io.outputs import claim
from jaxmfenkf.io.schema import Config
from jaxmfenkf.version import __version__
from jaxmfenkf.workflows.build import Builder
from jaxmfenkf.workflows.devices import spread_over_devices

logger = logging.getLogger("jaxmfenkf")


def tune(
    config: Config, out: Path, *, overwrite: bool = False, source: Path | None = None, progress: bool = True
) -> dict[str, Any]:
    """Write `tuned.toml`, `tune.json` and `tune.png` to `out`, and return the summary."""
    with claim(out, "tune", overwrite=overwrite, inputs=input_files(config, source), settings=config.dump()) as outputs:
        outputs.reserve(["tuned.toml", "tune.json", "tune.png"])
        return _tune(config, out, outputs.stage, progress) | {"out": str(out)}


def _tune(config: Config, out: Path, stage: Path, progress: bool) -> dict[str, Any]:
    options, seed = config.tune.options(), config.run.seeds[0]
    seeds = options.pop("check_seeds", None) or [max(config.run.seeds) + 1, max(config.run.seeds) + 2]
    if seed in seeds:
        raise InputError(f"tune.check_seeds includes {seed}, the seed that is tuned on. Choose others.")
    builder = Builder()
    before = builder.cell(config)
    check_memory(*before)
    for name in options.get("parameters") or inflations_of(before[0]):
        _check_storable(name, config, before)

    bars: list[tqdm] = []

    def show(done: int, total: int) -> None:
        if not bars:
            bars.append(tqdm(total=total, desc="tuning", unit="window", disable=not progress, smoothing=0))
        bars[0].update(done - bars[0].n)

    tuning = descend(*spread_over_devices(*before, config.run.devices), jax.random.key(seed), **options, progress=show)
    for bar in bars:
        bar.close()
    settings = _with_values(config, before, tuning.parameters)
    cells = [before, builder.cell(validate(settings))]

    template = Prototype.of(cells, devices=config.run.devices)
    runner = BatchRunner(template, batch_size(template, 2 * len(seeds)))
    if progress:
        tqdm.write(f"Checking on seeds {seeds}.", sys.stderr)
    scores = runner(template.stack([cell for cell in cells for _ in seeds]), 2 * seeds)

    summary: dict[str, Any] = {"parameters": tuning.parameters, "objective": tuning.objective}
    for name in ("rmse", "misfit", "log_likelihood"):
        for when, runs in (("before", scores[: len(seeds)]), ("after", scores[len(seeds) :])):
            summary[f"{name}_{when}"] = _finite(np.mean([run.get(name, np.nan) for run in runs]))
    summary |= {"tuning_seed": seed, "check_seeds": seeds}
    summary["status"] = "ok" if any(np.isfinite(step.objective) for step in tuning.candidates) else "diverged"
    if summary["status"] == "diverged":
        logger.warning("The filter blows up at the starting point, so nothing was tuned. Start from a stable setting.")

    steps = {
        name: [{"parameters": step.parameters, "objective": _finite(step.objective)} for step in getattr(tuning, name)]
        for name in ("path", "candidates")
    }
    record = stamp("tuning", config.dump()) | summary | steps
    header = f"# Tuned by jaxmfenkf {__version__} (format version {FORMAT_VERSION}).\n\n"
    write_text(stage / "tuned.toml", header + tomli_w.dumps(relative_to(out, settings)))
    write_text(stage / "tune.json", json.dumps(record, indent=1))

    from jaxmfenkf.plots.files import save
    from jaxmfenkf.plots.sweeps import plot_tuning

    save(plot_tuning(tuning), stage / "tune.png", record)
    return summary


def _check_storable(name: str, config: Config, cell: Cell) -> None:
    """Refuse, before the descent, what `tuned.toml` could not say."""
    parameter = find_parameter(name, *cell)
    value = parameter.number(parameter.start(cell))
    if value is None and name == "problem.error":
        raise InputError("The observations have several errors. Tune problem.error_scale, a factor on all of them.")
    if value is None:
        raise InputError(f"{name} holds arrays, which tuned.toml cannot. Train it in Python, with mf.tune.")
    validate(_with_values(config, cell, {name: value}))


def _with_values(config: Config, before: Cell, values: dict[str, float]) -> Settings:
    settings = {name: section for name, section in config.dump().items() if name not in ("sweep", "cluster")}
    for name, value in values.items():
        if name == "problem.error":  # That key would also draw a twin experiment's observations anew.
            name, value = "problem.error_scale", value / float(before[1].observations.error)  # type: ignore[union-attr,arg-type]
        if name == "problem.error_scale":
            value *= config.problem.error_scale or 1
        settings = with_value(settings, name, value)
    return settings


def _finite(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None

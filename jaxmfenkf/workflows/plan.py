"""`jaxmfenkf plan`: from candidate levels and a budget to a configuration."""

import json
from pathlib import Path
from typing import Any

import jax
import tomli_w

from jaxmfenkf.core.disk import write_text
from jaxmfenkf.experiments.planning.designs import is_users_own
from jaxmfenkf.experiments.planning.planner import plan as choose
from jaxmfenkf.experiments.planning.report import Plan
from jaxmfenkf.io.config import Settings, relative_to, validate
from jaxmfenkf.io.files import FORMAT_VERSION, stamp
from jaxmfenkf.io.inputs import input_files
from jaxmfenkf.io.outputs import claim
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.schema.filters import FilterConfig
from jaxmfenkf.version import __version__
from jaxmfenkf.workflows.build import Builder


def plan(
    config: Config, out: Path, budget: float, *, overwrite: bool = False, source: Path | None = None
) -> tuple[dict[str, Any], str]:
    """Write `planned.toml`, `plan.json` and `plan.png` to `out`. Returns the summary and the report."""
    with claim(out, "plan", overwrite=overwrite, inputs=input_files(config, source), settings=config.dump()) as outputs:
        outputs.reserve(["planned.toml", "plan.json", "plan.png"])
        return _plan(config, out, outputs.stage, budget)


def _plan(config: Config, out: Path, stage: Path, budget: float) -> tuple[dict[str, Any], str]:
    settings = {name: section for name, section in config.dump().items() if name not in ("sweep", "plan")}
    # Any of the levels may be dropped, so each is built on the full model.
    for level in settings["filter"].get("levels", []):
        level["beside"] = True
    filter, problem = Builder().cell(validate(settings))
    chosen = choose(filter, problem, jax.random.key(config.run.seeds[0]), budget=budget, **config.plan.options())

    planned = validate(settings | {"filter": _section(settings["filter"], chosen)}).dump()
    record = stamp("plan", config.dump()) | {"plan": chosen.summary()}
    header = f"# Planned by jaxmfenkf {__version__} (format version {FORMAT_VERSION}) for a budget of {budget:g}.\n\n"
    write_text(stage / "plan.json", json.dumps(record, indent=1))
    write_text(stage / "planned.toml", header + tomli_w.dumps(relative_to(out, planned)))

    from jaxmfenkf.plots.files import save
    from jaxmfenkf.plots.plans import plot_plan

    save(plot_plan(chosen), stage / "plan.png", record)
    return chosen.summary() | {"status": "ok", "out": str(out)}, repr(chosen)


def _section(start: Settings, chosen: Plan) -> Settings:
    """The configuration's `filter` table for the filter that was chosen."""
    design, numbers, *_ = chosen.candidates[0]
    filter = chosen.filter
    levels = []
    for number, level in zip(design.levels, filter.hierarchy, strict=True):
        if number in chosen.coarsenings:
            entry = {"kind": "grid", "coarsen": chosen.coarsenings[number], "inflation": 1.0}
        else:
            entry = dict(start["levels"][number])
        entry |= {"members": level.members, "beside": level.beside}
        entry |= {"displacement": numbers.get("displacement"), "step_factor": level.step_factor}
        entry["pace"] = None if level.pace is None else round(float(level.pace), 4)
        if isinstance(entry["inflation"], float):
            entry["inflation"] = numbers.get("level_inflation", 1.0)
        levels.append(_switched_on(entry))

    section = start | {name: value for name, value in numbers.items() if name in FilterConfig.model_fields}
    section |= {"members": filter.members, "levels": levels, "step_factor": filter.step_factor}
    section |= {"rerun": numbers.get("rerun"), "displace": "mean" if design.displace == "mean" else None}
    if not is_users_own(filter):
        section |= {"adaptive": filter.adaptive, "conserve": filter.conserve}
    if filter.first_localization is not None:
        section["first_localization"] = float(filter.first_localization)
    if isinstance(filter.update, str):
        section["update"] = str(filter.update)
    if design.kind == "enoi":
        section |= {"lag": 0, "calibrate": False, "inflation": 1.0}
    if ":" in start["kind"]:
        return _switched_on(section if "levels" in start else section | {"levels": None})
    applying = {name: x for name, x in section.items() if design.kind in FilterConfig.only_for.get(name, [design.kind])}
    return _switched_on(applying | {"kind": design.kind})


def _switched_on(table: Settings) -> Settings:
    return {name: value for name, value in table.items() if value is not None}

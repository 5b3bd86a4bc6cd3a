"""`jaxmfenkf plan` for outside programs, whose runs are too dear for a search: one short pilot, and a formula."""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from tqdm.auto import tqdm

from jaxmfenkf.core.disk import write_text
from jaxmfenkf.core.errors import InputError, check_range
from jaxmfenkf.experiments.planning.designs import Design, Prices, designs_for, least_budget
from jaxmfenkf.experiments.planning.pilot import correlation_of
from jaxmfenkf.experiments.planning.report import Candidate, Plan
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.io.config import Settings, relative_to
from jaxmfenkf.io.files import FORMAT_VERSION, stamp
from jaxmfenkf.io.inputs import input_files
from jaxmfenkf.io.outputs import claim
from jaxmfenkf.io.schema import FilterConfig
from jaxmfenkf.version import __version__
from jaxmfenkf.workflows.cycling.command import configured, cycle
from jaxmfenkf.workflows.offline.analysis import Analysis
from jaxmfenkf.workflows.offline.job import cached_maps

_PILOT_CYCLES, _PILOT_MEMBERS = 3, 4


def plan_programs(
    settings: Settings,
    out: Path,
    budget: float,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    source: Path | None = None,
) -> tuple[dict[str, Any], str]:
    """Write `planned.toml`, `plan.json` and `plan.png` to `out`. Returns the summary and the report."""
    check_range("budget", budget, 1)
    config, given, timetable = configured(settings)
    if config.model and config.model.emulator:
        raise InputError("`plan` cannot weigh an emulator of a program. `cycle` judges it as the run goes.")
    levels, most = settings["model"].get("levels", []), 10**6 if config.state.perturb else len(given.members)
    if config.plan.costs is not None and len(config.plan.costs) != len(levels):
        raise InputError(f"plan.costs must list one number for each of the {len(levels)} levels.")
    members = min(_PILOT_MEMBERS if levels else 2, most)
    cycles = min(config.plan.cycles or (_PILOT_CYCLES if levels else 1), timetable.cycles)
    trial = _planned(
        settings, Design("mfenkf" if levels else "enkf", (members,) * (1 + len(levels)), tuple(range(len(levels))), 0)
    )
    trial["cycle"] = trial["cycle"] | {"end": timetable.time(cycles)}
    with claim(
        out, "plan", overwrite=overwrite, inputs=[*input_files(config, source), *given.files], settings=config.dump()
    ) as outputs:
        outputs.reserve(["planned.toml", "plan.json", "plan.png"])
        cheap = f", and {2 * members * cycles} of each cheaper one" * bool(levels)
        tqdm.write(
            f"The pilot takes {members * cycles} runs of the full model{cheap}, in {cycles} cycle{'s' * (cycles > 1)}.",
            sys.stderr,
        )
        seen: list[list[float]] = []
        pilot = cycle(
            trial,
            outputs.work,
            workers=workers,
            scheduler=scheduler,
            overwrite=True,
            source=source,
            inspect=lambda x: seen.append(_correlations(x)),
        )
        if pilot["status"] != "ok":
            raise InputError("The pilot stopped, so there is no plan.")
        seconds = np.array(pilot["program_seconds"]) / pilot["forecasts"]
        costs = config.plan.costs or [float(f"{x:.2g}") for x in seconds[1:] / seconds[0]]
        # The first forecast starts from perturbations that the model has not yet shaped.
        correlations = np.mean(seen[1:] or seen, axis=0).tolist()
        designs = designs_for(budget, Prices(costs), correlations, most)
        if not designs:
            least = least_budget(Prices(costs))
            raise InputError(f"A budget of {budget:g} buys no filter here. The least that does is {least:.3g}.")
        candidates = sorted(
            (Candidate(x, {}, _covariance_error(x, correlations), 0) for x in designs), key=lambda x: x.score
        )
        chosen = Plan(None, budget, "covariance_error", costs, correlations, candidates, 1, cycles)  # type: ignore[arg-type]
        planned = _planned(settings, candidates[0].design)
        summary = chosen.summary() | {"seconds": seconds.tolist(), "pilot": pilot["forecasts"]}
        record = stamp("plan", config.dump()) | {"plan": summary}
        header = (
            f"# Planned by jaxmfenkf {__version__} (format version {FORMAT_VERSION}) for a budget of {budget:g}.\n\n"
        )
        write_text(outputs.stage / "plan.json", json.dumps(record, indent=1))
        write_text(outputs.stage / "planned.toml", header + tomli_w.dumps(_moved(planned, out, source)))

        from jaxmfenkf.plots.files import save
        from jaxmfenkf.plots.plans import plot_plan

        save(plot_plan(chosen), outputs.stage / "plan.png", record)
        shutil.rmtree(outputs.work)
    times = ", ".join(f"{x:.3g} s" for x in seconds)
    return summary | {"status": "ok", "out": str(out)}, f"One forecast takes, from fine to coarse: {times}.\n{chosen!r}"


def _correlations(analysis: Analysis) -> list[float]:
    parts, domain = analysis.survey.parts, analysis.survey.domain
    full, *controls = (
        np.stack([part.packed(member) for member in part.members], dtype=float)
        for part in (parts.principal, *parts.controls)
    )
    lifts = [cached_maps(domain, Domain(part.layouts, domain.bounds))[1] for part in parts.ancillaries]
    return [correlation_of(full, np.asarray(lift(rows))) for lift, rows in zip(lifts, controls, strict=True)]


def _covariance_error(design: Design, correlations: list[float]) -> float:
    """The mean square error of a covariance, over the product of the two variances.

    A sample of N has 1/(N − 1). Products of anomalies correlate by ρ², which a control variate takes out. The
    anchored filter takes the level's covariance as it is, and so also its mismatch.
    """
    if not design.levels:
        return 1 / (design.members[0] - 1)
    (full, cheap), squared = design.members, correlations[design.levels[0]] ** 2
    if design.kind == "anchored":
        return 1 / (cheap - 1) + 1 - squared
    return (1 - squared**2) / (full - 1) + squared**2 / (full + cheap - 1)


def _planned(settings: Settings, design: Design) -> Settings:
    levels = settings["model"].get("levels", [])
    kept = [
        levels[number] | {"members": count, "beside": index > 0}
        for index, (number, count) in enumerate(zip(design.levels, design.members[1:], strict=True))
    ]
    options = {
        x: y
        for x, y in settings.get("filter", {}).items()
        if x != "levels" and design.kind in FilterConfig.only_for.get(x, [design.kind])
    }
    model = {x: y for x, y in settings["model"].items() if x != "levels"} | ({"levels": kept} if kept else {})
    return {x: y for x, y in settings.items() if x != "plan"} | {
        "model": model,
        "filter": options | {"kind": design.kind, "members": design.members[0]},
    }


def _moved(planned: Settings, out: Path, source: Path | None) -> Settings:
    """Commands, and the files that a program leaves, are not relative to the configuration."""
    moved, home = relative_to(out, planned), source.absolute().parent if source else Path.cwd()
    for new, old in zip(
        [moved["model"], *moved["model"].get("levels", [])],
        [planned["model"], *planned["model"].get("levels", [])],
        strict=True,
    ):
        new["command"] = old["command"]
    for new, old in zip(moved["observations"], planned["observations"], strict=True):
        if "predicted" in old and Path(old["predicted"]).is_relative_to(home):
            new["predicted"] = str(Path(old["predicted"]).relative_to(home))
    return moved

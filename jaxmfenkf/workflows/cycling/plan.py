"""`jaxmfenkf plan` for outside programs, whose runs are too dear for a search: one short pilot, and a formula."""

import dataclasses
import json
import shutil
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w
from tqdm.auto import tqdm

from jaxmfenkf.core.disk import write_text
from jaxmfenkf.core.errors import InputError, check_range
from jaxmfenkf.experiments.planning.designs import Design, designs_for, least_budget
from jaxmfenkf.experiments.planning.pilot import correlation_of
from jaxmfenkf.experiments.planning.report import Candidate, Plan
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.io.config import Settings, relative_to
from jaxmfenkf.io.files import FORMAT_VERSION, stamp
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema.filters import FilterConfig
from jaxmfenkf.version import __version__
from jaxmfenkf.workflows.cycling.command import cycle
from jaxmfenkf.workflows.cycling.job import MOST_MEMBERS, CycleJob
from jaxmfenkf.workflows.offline.analysis import FileAnalysis
from jaxmfenkf.workflows.offline.job import cached_maps
from jaxmfenkf.workflows.resume import Request
from jaxmfenkf.workflows.workplace import open_workplace

_PILOT_CYCLES = 3
_PILOT_MEMBERS = 4


class Pilot(NamedTuple):
    """
    Attributes:
        forecasts, seconds: for each program, how many runs it made, and the time of one.
        correlations: of each level with the full model.
    """

    cycles: int
    forecasts: list[int]
    seconds: list[float]
    correlations: list[float]


def plan_programs(settings: Settings, budget: float, request: Request) -> tuple[dict[str, Any], str]:
    """Write `planned.toml`, `plan.json` and `plan.png`. Returns the summary and the report."""
    check_range("budget", budget, 1)
    job = CycleJob.of(settings, request.source)
    config = job.config
    if job.model.emulator:
        raise InputError("`plan` cannot weigh an emulator of a program. `cycle` judges it as the run goes.")
    if config.plan.costs is not None and len(config.plan.costs) != len(job.model.levels):
        raise InputError(f"plan.costs must list one number for each of the {len(job.model.levels)} levels.")
    most_members = MOST_MEMBERS if config.state.perturb else len(job.given.members)

    with open_workplace("plan", config, job.setups, request) as workplace:
        outputs = workplace.outputs
        outputs.reserve(["planned.toml", "plan.json", "plan.png"])
        pilot = _fly_pilot(settings, job, most_members, dataclasses.replace(request, out=outputs.work, overwrite=True))

        costs = config.plan.costs or [float(f"{own / pilot.seconds[0]:.2g}") for own in pilot.seconds[1:]]
        designs = designs_for(budget, costs, pilot.correlations, most_members)
        if not designs:
            least = least_budget(costs)
            raise InputError(f"A budget of {budget:g} buys no filter here. Raise it to at least {least:.3g}.")
        candidates = [Candidate(design, {}, _covariance_error(design, pilot.correlations), 0) for design in designs]
        candidates.sort(key=lambda candidate: candidate.score)
        chosen = Plan(None, budget, "covariance_error", costs, pilot.correlations, candidates, 1, pilot.cycles)  # type: ignore[arg-type]

        summary = chosen.summary() | {"seconds": pilot.seconds, "pilot": pilot.forecasts}
        record = stamp("plan", config.dump()) | {"plan": summary}
        write_text(outputs.stage / "plan.json", json.dumps(record, indent=1))
        planned = _moved(_with_design(settings, candidates[0].design), job, request.out)
        header = f"# Planned by jaxmfenkf {__version__} (format version {FORMAT_VERSION}) for a budget of {budget:g}.\n"
        report = [
            f"One forecast takes, from fine to coarse: {', '.join(f'{x:.3g} s' for x in pilot.seconds)}.",
            repr(chosen),
        ]
        if planned.pop("cluster", None):
            report.append("planned.toml leaves [cluster] out, since job scripts may hold tokens. Copy it over.")
            header += f"# {report[-1]}\n"
        write_text(outputs.stage / "planned.toml", f"{header}\n{tomli_w.dumps(planned)}")

        from jaxmfenkf.plots.files import save
        from jaxmfenkf.plots.plans import plot_plan

        save(plot_plan(chosen), outputs.stage / "plan.png", record)
        shutil.rmtree(outputs.work)
    return summary | {"status": "ok", "out": str(request.out)}, "\n".join(report)


def _fly_pilot(settings: Settings, job: CycleJob, most_members: int, request: Request) -> Pilot:
    levels = len(job.model.levels)
    members = min(_PILOT_MEMBERS if levels else 2, most_members)
    cycles = min(job.config.plan.cycles or (_PILOT_CYCLES if levels else 1), job.timetable.cycles)
    design = Design("mfenkf" if levels else "enkf", (members,) * (1 + levels), tuple(range(levels)), 0)
    trial = _with_design(settings, design)
    trial["cycle"] = trial["cycle"] | {"end": job.timetable.time(cycles).stored}

    runs = f"{members * cycles} runs of the full model"
    if levels:
        runs += f", and {2 * members * cycles} of each cheaper one"
    tqdm.write(f"The pilot takes {runs}, in {cycles} {'cycle' if cycles == 1 else 'cycles'}.", sys.stderr)
    seen: list[list[float]] = []
    summary = cycle(trial, request, inspect=lambda analysis: seen.append(_correlations(analysis)))
    if summary["status"] == "failed":
        raise InputError("The pilot stopped, so there is no plan.")
    seconds = np.array(summary["program_seconds"]) / summary["forecasts"]
    # The first forecast starts from perturbations that the model has not yet shaped.
    correlations = np.mean(seen[1:] or seen, axis=0)
    return Pilot(cycles, summary["forecasts"], seconds.tolist(), correlations.tolist())


def _correlations(analysis: FileAnalysis) -> list[float]:
    parts = analysis.survey.parts
    domain = analysis.survey.domain

    def rows_of(restarts: Restarts) -> np.ndarray:
        return np.stack([restarts.packed(member) for member in restarts.members], dtype=float)

    full = rows_of(parts.principal)
    correlations = []
    for control in parts.controls:
        _, lift = cached_maps(domain, Domain(control.layouts, domain.bounds))
        correlations.append(correlation_of(full, np.asarray(lift(rows_of(control)))))
    return correlations


def _covariance_error(design: Design, correlations: list[float]) -> float:
    """The mean square error of a covariance, over the product of the two variances.

    A sample of N has 1/(N − 1). Products of anomalies correlate by ρ², which a control variate takes out. The
    anchored filter takes the level's covariance as it is, and so also its mismatch.
    """
    if not design.levels:
        return 1 / (design.members[0] - 1)
    full, cheap = design.members
    squared = correlations[design.levels[0]] ** 2
    if design.kind == "anchored":
        return 1 / (cheap - 1) + 1 - squared
    return (1 - squared**2) / (full - 1) + squared**2 / (full + cheap - 1)


def _with_design(settings: Settings, design: Design) -> Settings:
    model = dict(settings["model"])
    levels = model.pop("levels", [])
    for index, (number, count) in enumerate(zip(design.levels, design.members[1:], strict=True)):
        model.setdefault("levels", []).append(levels[number] | {"members": count, "beside": index > 0})

    options = {}
    for key, value in settings.get("filter", {}).items():
        if key != "levels" and design.kind in FilterConfig.only_for.get(key, [design.kind]):
            options[key] = value
    options |= {"kind": design.kind, "members": design.members[0]}
    others = {name: table for name, table in settings.items() if name != "plan"}
    return others | {"model": model, "filter": options}


def _moved(planned: Settings, job: CycleJob, out: Path) -> Settings:
    """With paths from `out`. Commands, and the files that a program leaves, are not relative to the configuration."""
    moved = relative_to(out, planned)
    moved["model"]["command"] = planned["model"]["command"]
    for new, old in zip(moved["model"].get("levels", []), planned["model"].get("levels", []), strict=True):
        new["command"] = old["command"]
    for key, files in {"observations": job.predicted_files, "stations": job.station_files}.items():
        for number, name in files.items():
            section = moved[key][number]
            if isinstance(section["predicted"], dict):
                section["predicted"] = section["predicted"] | {"path": name}
            else:
                section["predicted"] = name
    return moved

"""`jaxmfenkf inspect` of a model's file, or of a whole job. Nothing is written."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.config import Settings, load_settings, relative_to, validate
from jaxmfenkf.io.feedback import FeedbackTable
from jaxmfenkf.io.restarts import Restarts, matching_files
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.stores import open_store
from jaxmfenkf.io.time import Time
from jaxmfenkf.workflows.inspection import inline
from jaxmfenkf.workflows.offline import guards
from jaxmfenkf.workflows.offline.analysis import FileAnalysis, is_tiled
from jaxmfenkf.workflows.offline.command import planned
from jaxmfenkf.workflows.offline.predictions import predict
from jaxmfenkf.workflows.offline.settings import description_of

Shown = tuple[dict[str, Any], list[str]]


def inspect_state(path: Path, overrides: list[str]) -> Shown:
    """`overrides` set the keys of [state]."""
    given = load_settings(None, [x if x.startswith("state.") else f"state.{x}" for x in overrides]).get("state", {})
    state = validate({"state": given}).state
    restarts = Restarts.of(matching_files(str(path.absolute()), "FILE"), Time.of(state.time), description_of(state))
    with open_store(restarts.files[0]) as dataset:
        dims = {name: set(dataset[name].dims) for name in restarts.candidates()}
    stacked = set(restarts.members[0].slot)
    # What has a time is likely to be the state, and what has none its grid.
    names = [name for name, own in dims.items() if own - stacked]
    names = state.fields or [name for name in names if dims[name] & stacked] or names or list(dims)
    if not names:
        raise InputError(f"{path} has no floating-point variable to make a field of.")
    try:
        layouts = restarts.survey(names, may_be_dry=True)
    except InputError:
        layouts = {}
        if not state.fields:
            for name in names:
                with contextlib.suppress(InputError):
                    layouts |= restarts.survey([name], may_be_dry=True)
        if not layouts:
            raise
    placed = {name: x for name, x in layouts.items() if set(x.horizontal) & {"lon", "x"}}
    if not state.fields:
        layouts = placed or layouts
    fields = {name: facts_of(layout) for name, layout in layouts.items()}
    keys = {"ensemble": os.path.relpath(path)} | relative_to(Path.cwd(), given)
    lines = [f"{key} = {inline(value)}" for key, value in keys.items()]
    lines[0] += "  # make this a pattern for all members"
    if "fields" not in keys:
        lines.append(f"# fields = {inline(list(layouts)[:12])}  # by default, all that differ between the members")
    if (
        restarts.family in ("NEMO", "MOM6", "MPAS")
        and "grid" not in keys
        and all(x.wet.all() for x in layouts.values())
    ):
        lines.append('# grid = ["FILE"]  # no cell is masked: name the grid file, if there is land')
    summary: dict[str, Any] = {
        "family": restarts.family,
        "time": restarts.time and restarts.time.stored,
        "records": len(restarts.clock.times),
        "members": len(restarts.members),
    }
    summary |= {"fields": fields, "block": "\n".join(["[state]", *lines])}
    return summary, [*heading(restarts, restarts.time), *field_lines(fields), "", str(summary["block"])]


def facts_of(layout: Layout) -> dict[str, Any]:
    def described(name: str) -> dict[str, Any]:
        values = layout.everywhere(name)[layout.wet]
        known = values[np.isfinite(values)]
        return {
            "name": name,
            "units": str(layout.coordinates[name].attrs.get("units", "")),
            "range": [float(known.min()), float(known.max())] if len(known) else None,
        }

    places = {direction: described(name) for direction, name in layout.horizontal.items()}
    places |= {
        layout.scale(name).kind: described(name)
        for name in layout.uprights or layout.space_names[len(places) :]
        if name in layout.coordinates and (name == layout.vertical or layout.scale(name).kind != "index")
    }
    shape = dict(zip(layout.dims, layout.shape, strict=True))
    return {
        "shape": shape,
        "units": str(layout.attrs.get("units", "")),
        "wet": layout.size,
        "masked": layout.wet.size - layout.size,
        "places": places,
    }


def heading(restarts: Restarts, time: Time | None, members: int | None = None) -> list[str]:
    records = f", of {len(restarts.clock.times)} records" if restarts.clock.dim else ""
    return [
        f"Model:   {restarts.family or 'plain CF'}",
        f"Time:    {'none found' if time is None else time}{records}",
        f"Members: {members or len(restarts.members)}",
    ]


def field_lines(fields: dict[str, dict[str, Any]]) -> list[str]:
    lines = []
    for name, facts in fields.items():
        shape = " × ".join(f"{size} {dim}" for dim, size in facts["shape"].items()) or "a number"
        units = f" ({facts['units']})" if facts["units"] else ""
        role = "" if facts.get("updated", True) else ", observed and not updated"
        places = [
            f"{kind} = {x['name']}, {x['range'][0]:.6g} to {x['range'][1]:.6g} {x['units']}".strip()
            for kind, x in facts["places"].items()
            if x["range"]
        ]
        lines += [f"{name}{units}: {shape}; {facts['masked'] or 'none'} masked{role}", *(f"    {x}" for x in places)]
    return lines


def inspect_job(settings: Settings) -> Shown:
    """With the guards of the real run."""
    if "state" not in settings:
        raise InputError(
            "There is no [state]. "
            "`inspect` shows the jobs of `analyse`, `cycle` and `invert`, and files of observations."
        )
    analysis = planned(settings)
    analysis.check()
    survey = analysis.survey
    feedback = _forecasts(analysis)
    guards.check_misfits(survey.config, feedback.rows, analysis.sources, survey.domain)
    fields = {name: facts_of(x) | {"updated": name in survey.updated} for name, x in survey.domain.layouts.items()}
    members = [len(part.members) for part in survey.parts.independent]
    tiled = is_tiled(survey.config, members[0] * survey.domain.size, on_scheduler=False)
    summary: dict[str, Any] = {
        "status": "ok",
        "family": survey.parts.principal.family,
        "time": analysis.time and analysis.time.stored,
        "members": members[0],
        "levels": members[1:],
    }
    summary |= {"fields": fields, "counts": feedback.counts(), "sources": feedback.by_source(), "tiled": tiled}
    lines = [*heading(survey.parts.principal, analysis.time), *filter_lines(survey.config), *field_lines(fields)]
    return summary, lines + [source_line(source) for source in feedback.by_source()]


def source_line(source: dict[str, Any]) -> str:
    counts = ", ".join(f"{count} {status}" for status, count in source["counts"].items() if count)
    if source["forecast_misfit"] is None:
        misfit = ""
    else:
        misfit = f"; misfit {source['forecast_misfit']:.3g} {source['units']}"
    return f"{source['name']}: {counts}{misfit}".rstrip()


def filter_lines(config: Config) -> list[str]:
    options = config.filter.dump()
    levels = config.filter.options().get("levels", [])
    shown = ", ".join(
        f"{key} = {options[key]}"
        for key in ("kind", "update", "inflation", "localization", "vertical_localization")
        if key in options
    )
    return [*(f"Level {depth}: {x.members} members" for depth, x in enumerate(levels, start=1)), f"Filter:  {shown}"]


def _forecasts(analysis: FileAnalysis) -> FeedbackTable:
    """The principal ensemble's, with no inflation."""
    feedback = analysis.record.feedback
    principal = analysis.survey.parts.principal
    predicted = np.full((len(principal.members), analysis.record.observation.count), np.nan)
    for share in analysis.record.shares:
        predicted[:, share.columns] = [own for own, _ in predict(principal, share, analysis.time, analysis.predictions)]
    status = np.asarray(analysis.record.observation.status)
    given = status != Status.MISSING
    spread = predicted.std(axis=0, ddof=len(predicted) > 1)
    entries = {"forecast": predicted.mean(axis=0), "spread": spread, "analysis": np.nan * spread, "fate": status}
    return feedback.settled({name: x[given] for name, x in entries.items()}, 1)

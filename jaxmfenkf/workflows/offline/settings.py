"""The configuration of an offline analysis, whose defaults and member counts come from the files."""

import dataclasses
import inspect
from typing import Any

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.config import Settings, validate
from jaxmfenkf.io.description import Description
from jaxmfenkf.io.followers import Follower, copies
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.schema.filters import FilterConfig
from jaxmfenkf.io.schema.programs import FilesConfig
from jaxmfenkf.workflows.factories import load_reference

# Before the members are counted, these show that there is to be only one.
_ANCHORED_OPTIONS = {
    name for name, kinds in FilterConfig.only_for.items() if "anchored" in kinds and "mfenkf" not in kinds
}


def with_defaults(settings: Settings, members: list[int] | None = None) -> Config:
    """Until the `members` of each ensemble are counted, any number stands in."""
    given = validate(settings | {"filter": {}})
    chosen = settings.get("filter", {})
    levels: Any = given.model.levels if given.model and not given.state.levels else given.state.levels
    if given.state.ensemble is None:
        raise InputError('state.ensemble is missing. Name the members\' files: [state] ensemble = "members/*.nc".')
    if not given.observations and given.cycle is None:
        raise InputError("There are no observations. Add [[observations]]; `jaxmfenkf inspect FILE` prints a block.")
    for name in sorted(given.problem.model_fields_set - {"snapshots"}):
        raise InputError(f"problem.{name} does not apply to a model's own files. Remove it.")
    if not isinstance(chosen, dict) or not isinstance(chosen.get("levels", []), list):
        return validate(settings)
    counts = members or [chosen.get("members", 2), *[2] * len(levels)]
    if chosen.get("members", counts[0]) != counts[0]:
        raise InputError(
            f"filter.members = {chosen['members']}, but {given.state.ensemble} has {counts[0]}. Is one missing?"
        )
    own: list[Any] = [*chosen.get("levels", []), *[{}] * len(levels)]
    entries = [
        {"inflation": x.inflation or 1.0, "beside": x.beside, "displacement": x.displacement}
        | own[i]
        | {"members": max(2, counts[i + 1])}
        for i, x in enumerate(levels)
    ]
    if not levels:
        kind = "enkf"
    elif counts[0] == 1 or (not members and chosen.keys() & _ANCHORED_OPTIONS):
        kind = "anchored"
    else:
        kind = "mfenkf"
    options = {"kind": kind, "update": "transform", "inflation": 1.0} | chosen
    if options["kind"] in ("ienks", "level"):
        raise InputError(f'filter.kind = "{options["kind"]}" runs its model itself, so it needs `run`. Leave kind out.')
    for name in ("step_factor", "pace", "rerun"):
        if any(table.get(name) for table in (options, *entries)):
            raise InputError(f"{name} does not apply here: an outside program makes its own forecasts. Remove it.")
    if options.get("conserve"):
        raise InputError("filter.conserve needs a model on a regular Grid, and so `run`. Remove it.")
    if options.get("first_localization"):
        raise InputError("filter.first_localization is for `run`. Remove it, and set a shorter localization at first.")
    if levels and options["kind"] in ("enkf", "shrinkage"):
        raise InputError(f'filter.kind = "{options["kind"]}" has no use for levels. Use "mfenkf", or remove them.')
    if len(own) > 2 * len(levels) or options.get("lag"):
        raise InputError("Here levels come from [[state.levels]] or [[model.levels]], and there is no filter.lag.")
    run = {"precision": "float64"} | settings.get("run", {})
    return validate(settings | {"filter": options | {"members": counts[0], "levels": entries}, "run": run})


def description_of(section: FilesConfig, above: FilesConfig | None = None) -> Description:
    """A level takes the names of the full model's variables, unless those lie in the full model's grid files."""
    followers = [follower for field, names in section.copies.items() for follower in copies(field, *names)]
    followers += [_derived(name, reference) for name, reference in section.derived.items()]
    coordinates = {str(role): name for role, name in section.coordinates.items()}
    own = Description(tuple(section.grid), section.mask, coordinates, section.calendar, section.time_levels, followers)
    if above is None:
        return own
    inherited = description_of(above)
    own = dataclasses.replace(own, calendar=own.calendar or inherited.calendar)
    if any(inherited.files()) and (not own.grid or "#" in str((inherited.mask, inherited.coordinates))):
        return own
    mask = inherited.mask if own.mask is None else own.mask
    return dataclasses.replace(own, mask=mask, coordinates=own.coordinates or inherited.coordinates)


def _derived(name: str, reference: str) -> Follower:
    formula = load_reference(reference) if ":" in reference else None
    if not callable(formula):
        raise InputError(f'derived.{name} must name a function of other variables, as in "ops.py:density".')
    parameters = inspect.signature(formula).parameters.values()
    return Follower(name, tuple(own.name for own in parameters if own.default is own.empty), formula)

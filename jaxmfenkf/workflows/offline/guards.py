"""Signs that a job is not what its user means it to be. Each names its likely cause."""

import hashlib
import logging
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.cells import spacing_at, tree_of
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.geometry.metric import EARTH_RADIUS
from jaxmfenkf.io.analysis import origin_of_inflation
from jaxmfenkf.io.observations.sources import Source
from jaxmfenkf.io.records import Member
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.time import Time

logger = logging.getLogger("jaxmfenkf")

# A member is wild if it stands off by this many times the widest range among the others.
_WILD = 30
# In standard deviations of a source's misfit: where a warning starts, and where a refusal does.
_FAR = 10
_TOO_FAR = 30
_SAMPLE = 2000


class UnsoundMember(Exception):
    """A forecast that is to be treated as failed."""

    def __init__(self, member: Member, reason: str):
        super().__init__(reason)
        self.member = member


def alarm(ignored: Collection[str], kind: str, message: str, *, refuse: bool) -> None:
    if kind in ignored:
        return
    if refuse:
        raise InputError(f'{message} To go on regardless, set state.ignore = ["{kind}"].')
    logger.warning("%s", message)


class Extremes:
    """The two highest and the two lowest members at each cell of one field."""

    def __init__(self, first: np.ndarray):
        self.highest = np.array(first)
        self.lowest = np.array(first)
        self.high = np.full_like(self.highest, -np.inf)
        self.low = np.full_like(self.lowest, np.inf)
        self.count = 1

    def add(self, values: np.ndarray) -> None:
        np.fmax(self.high, np.minimum(self.highest, values), out=self.high)
        np.fmin(self.low, np.maximum(self.lowest, values), out=self.low)
        np.fmax(self.highest, values, out=self.highest)
        np.fmin(self.lowest, values, out=self.lowest)
        self.count += 1

    def wildest(self, wet: np.ndarray, logarithmic: bool = False) -> tuple[float, tuple[int, ...], float]:
        """How far one member stands from the rest, in the widest range that those have anywhere; its cell and value."""
        found: list[tuple[float, tuple[int, ...], float]] = [(0.0, (), 0.0)]
        sides = ((self.highest, self.high, self.lowest), (self.lowest, self.low, self.highest))
        if self.count > 2:
            for side in sides:
                outer, inner, opposite = (np.log(np.maximum(x[wet], 1e-37)) if logarithmic else x[wet] for x in side)
                ranges = np.abs(inner - opposite)
                gaps = np.abs(outer - inner)
                # The third widest, since a cell that is wild to the other side would hide this one.
                usual = np.partition(ranges, max(len(ranges) - 3, 0))[max(len(ranges) - 3, 0)]
                # A field that is positive and skewed, as rain is, may be large in one member alone.
                skewed = side[0] is self.highest and not logarithmic and 0 <= opposite.min() <= 0.01 * usual
                if usual > 0:
                    if wet.ndim:
                        at = np.unravel_index(np.flatnonzero(wet)[np.argmax(gaps)], wet.shape)
                    else:
                        at = ()
                    # Of three members the other two may well be alike, unless there are many cells to show their range.
                    is_doubtful = skewed or (self.count == 3 and len(ranges) < _WILD)
                    ratio = gaps.max() / usual / (_WILD if is_doubtful else 1)
                    found.append((float(ratio), tuple(map(int, at)), float(side[0][at])))
        return max(found)


class Watch:
    """Looks at each member of one ensemble as it is surveyed.

    Attributes:
        copies: the members that only stand in for lost ones.
        may_reject: the members are our own forecasts, so a wild one raises UnsoundMember, and the rest can go on.
        zeros: marks what looks like unmasked land.
    """

    def __init__(self, restarts: Restarts, config: Config, copies: Collection[int] = (), may_reject: bool = False):
        self.restarts = restarts
        self.state = config.state
        self.copies = copies
        self.may_reject = may_reject
        self.extremes: dict[str, Extremes] = {}
        self.digests = [hashlib.sha1() for _ in restarts.members]
        self.zeros: dict[str, np.ndarray] = {}

    def __call__(self, number: int, name: str, values: np.ndarray) -> None:
        self.digests[number].update(np.ascontiguousarray(np.nan_to_num(values)).data)
        if name not in self.extremes:
            self.extremes[name] = Extremes(values)
        elif number not in self.copies:
            self.extremes[name].add(values)

    def check_fields(self) -> None:
        """Of those seen since the last call, once the layouts are known."""
        for name, extremes in self.extremes.items():
            layout = (self.restarts.layouts | self.restarts.aids)[name]
            self._check_wild(name, layout, extremes)
            if extremes.count > 1 and (zeros := _land_of_zeros(layout, extremes)) is not None:
                self.zeros[name] = zeros
        self.extremes.clear()

    def _check_wild(self, name: str, layout: Layout, extremes: Extremes) -> None:
        ratio, at, value = extremes.wildest(layout.wet, (self.state.transforms or {}).get(name) == "log")
        if ratio <= _WILD or "wild" in self.state.ignore:
            return
        for member in self.restarts.members:
            with self.restarts.opened(member) as state:
                if self.restarts.values(member, state, name)[at] != value:
                    continue
            place = ", ".join(f"{dim} = {i}" for dim, i in zip(layout.dims, at, strict=True))
            others = extremes.high[at] if value == extremes.highest[at] else extremes.low[at]
            fault = f"{name} is {value:.4g} at index {place or 0}, where the nearest other member has {others:.4g}."
            if self.may_reject:
                raise UnsoundMember(member, f'{fault} If that is sound, set state.ignore = ["wild"].')
            message = (
                f"{member}: {fault} The analysis would spread that to all. "
                "Did its forecast blow up, or is it a fill value that is not declared?"
            )
            return alarm(self.state.ignore, "wild", message, refuse=True)

    def check_members(self) -> None:
        seen: dict[bytes, int] = {}
        for number, digest in enumerate(self.digests):
            if number not in self.copies and (earlier := seen.setdefault(digest.digest(), number)) != number:
                first = self.restarts.members[earlier]
                second = self.restarts.members[number]
                message = (
                    f"{second} has the same {', '.join(self.restarts.layouts)} as {first}, so the spread is too small. "
                    "Was one member copied, or run twice?"
                )
                return alarm(self.state.ignore, "duplicates", message, refuse=not self.may_reject)


def _land_of_zeros(layout: Layout, extremes: Extremes) -> np.ndarray | None:
    """Rain and ice fade toward their zeros, at an edge that differs between members. Water meets land in a step."""
    zeros = layout.wet & (extremes.highest == 0) & (extremes.lowest == 0)
    water = layout.wet & ~zeros
    if not zeros.any() or not water.any() or not layout.horizontal_dims:
        return None
    shore = np.zeros_like(zeros)
    for axis in (axis for axis, dim in enumerate(layout.dims) if dim not in layout.other_dims):
        near, far = (np.moveaxis(x, axis, 0) for x in (shore, zeros))
        near[1:] |= far[:-1]
        near[:-1] |= far[1:]
    if not (shore := shore & water).any():
        return None
    high = extremes.highest[shore]
    low = extremes.lowest[shore]
    size = np.where(high * low > 0, np.minimum(np.abs(high), np.abs(low)), 0)
    usual = np.median(np.abs(extremes.highest[water][:: 1 + water.sum() // 10**5]))
    if np.mean(size > high - low) > 0.8 and np.median(size) > 0.5 * usual:
        return zeros
    return None


def _sample(source: Source, domain: Domain) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
    rows = source.rows[source.rows["status"] == Status.USED]
    rows = rows.iloc[:: 1 + len(rows) // _SAMPLE]
    found = domain.locate(str(source.field), {name: rows[name].to_numpy() for name in source.places}, len(rows))
    return rows, np.asarray(found.nodes), np.asarray(found.weights), np.asarray(found.positions)


def check_zeros(config: Config, watch: Watch, sources: Sequence[Source], domain: Domain) -> None:
    for name, zeros in watch.zeros.items():
        used = [x for x in sources if x.field == name and np.any(x.rows["status"] == Status.USED)]
        touched = any(
            np.any(zeros.reshape(-1)[nodes] * weights > 0)
            for _, nodes, weights, _ in (_sample(x, domain) for x in used)
        )
        message = (
            f"{watch.restarts.files[0]}: "
            f"{name} is exactly 0 in {zeros.sum()} cells of every member, beside values that are far from 0"
            f"{', and observations lie next to them' * touched}. "
            "Are they land? Name the grid file in state.grid, or the mask in state.mask."
        )
        alarm(config.state.ignore, "zeros", message, refuse=touched)


def check_radii(config: Config, sources: Sequence[Source], domain: Domain) -> None:
    metric = domain.metric
    ignored = config.state.ignore
    upward = config.filter.vertical_localization
    flat = [column for column, _ in metric.horizontal().periods]
    stated = [str(domain.reference.coordinates[x].attrs.get("units", "")) for x in domain.reference.horizontal.values()]
    if metric.spherical:
        units = "kilometres"
    else:
        units = f"the coordinates' units{f' ({stated[0]})' if any(stated) else ''}"
    levels = ""
    if upward is not None and domain.upright is not None and metric.vertical is not None:
        name = str(domain.upright.vertical)
        known = domain.upright.coordinates[str(domain.upright.vertical)]
        own = domain.scale == domain.upright.scale()
        levels = f"the units of {name} ({known.attrs.get('units', 'none') if own else 'm'})"
        extent = np.ptp(np.nan_to_num(domain.upright.scale().converted(domain.upright.numbers(name), domain.scale)))
        if 0 < 3 * extent < upward:
            message = (
                f"filter.vertical_localization = {upward:g} reaches every level, since they span {extent:.4g}. "
                f"It is in {levels}."
            )
            alarm(ignored, "radius", message, refuse=False)
    for source in sources:
        if source.placeless or source.field not in domain.placed or not np.any(source.rows["status"] == Status.USED):
            continue
        radius = source.config.localization or config.filter.localization
        path = Path(source.config.path).name
        if not source.config.use or not (radius or levels):
            continue
        _, nodes, weights, positions = _sample(source, domain)
        corners = np.asarray(domain.at_indices(source.field, nodes.ravel()).positions).reshape(*nodes.shape, -1)
        gaps = np.where(weights[..., None] > 0, np.abs(corners - positions[:, None]), np.inf)
        checks = []
        if flat:
            checks.append(("localization", radius, np.linalg.norm(gaps[..., flat], axis=-1), units))
        if levels:
            checks.append(("vertical_localization", upward, gaps[..., -1], levels))
        for key, size, distances, scale in checks:
            nearest = distances.min(axis=1)
            if size and np.median(nearest) > 3 * size:
                message = (
                    f"{key} = {size:g} reaches no grid point of {source.field} from most observations of {path}: "
                    f"the nearest is typically {np.median(nearest):.4g} away. The radius is in {scale}."
                )
                alarm(ignored, "radius", message, refuse=True)
        if metric.spherical and radius and radius > np.pi * EARTH_RADIUS:
            alarm(
                ignored,
                "radius",
                f"localization = {radius:g} reaches round the Earth. The radius is in kilometres.",
                refuse=True,
            )


def check_misfits(config: Config, rows: pd.DataFrame, sources: Sequence[Source], domain: Domain) -> None:
    """`rows` have the `forecast` and its spread. A filter may start far from the truth, but not in other units."""
    compared = rows[np.isfinite(rows["value"] - rows["forecast"])]
    for number, source in enumerate(sources):
        own = compared[compared["source"] == number]
        if own.empty:
            continue
        misfits = own["value"] - own["forecast"]
        deviations = np.median(np.abs(misfits) / np.hypot(own["forecast_spread"], own["error"]))
        if deviations <= _FAR:
            continue
        value = own["value"].median()
        forecast = own["forecast"].median()
        beyond = np.median(np.abs(misfits)) > max(np.ptp(own["forecast"]) / 2, min(abs(value), abs(forecast)) / 4)
        comment = domain.layouts[str(source.field)].attrs.get("comment")
        if source.config.predicted:
            predictor = "the model predicts"
        else:
            predictor = f"{source.field} about"
        if source.config.operator:
            predictor = "the operator gives"
        message = (
            f"{Path(source.config.path).name} is far from the forecast as a whole: "
            f"its {source.readings.table.roles['value']} is about "
            f"{value:.4g}, and "
            f"{predictor} {forecast:.4g}, "
            f"a misfit of {deviations:.0f} standard deviations. "
            f"{_cause(value, forecast)}{f' ({comment}.)' if comment else ''}"
        )
        harmful = beyond and deviations > _TOO_FAR and bool(np.any(own["status"] == Status.USED))
        alarm(config.state.ignore, "misfit", message, refuse=harmful)


def _cause(value: float, forecast: float) -> str:
    if 240 < abs(value - forecast) < 310 and min(abs(value), abs(forecast)) < 80:
        return (
            "Is one in kelvin, and the other in °C or stored less an offset? "
            "State the source's units, or give an operator."
        )
    if abs(value - (1.8 * forecast + 32)) < 0.15 * abs(value):
        return 'Is it in °F? Set units = "degF".'
    if abs(value + forecast) < 0.2 * abs(value):
        return "Do they count in opposite directions?"
    power = np.log10(abs(value / forecast)) if value * forecast else 0
    if round(power) and abs(power - round(power)) < 0.15:
        return f"They differ by a factor near {10.0 ** abs(round(power)):g}. State the source's units."
    return "Check its units, its offset and its error, and that it is of this variable."


def check_time(config: Config, principal: Restarts) -> None:
    stated = Time.of(config.state.time)
    own = principal.time
    if stated is not None and stated.is_comparable(own) and not stated.matches(own):
        message = f"state.time is {stated}, but {principal.files[0]} is of {own}. Are these an earlier cycle's members?"
        alarm(config.state.ignore, "time", message, refuse=True)


def check_inflation(config: Config, path: Path, domain: Domain, time: Time | None) -> None:
    written, differing = origin_of_inflation(path, domain)
    if differing:
        message = (
            f"The inflation in {path} is of another grid or region: its {differing} is not the members'. "
            "Leave state.inflation out to start anew."
        )
        alarm(config.state.ignore, "region", message, refuse=config.filter.adaptive == "local")
    origin = Time.of(written)
    if origin is not None and time is not None and origin.is_comparable(time) and time < origin:
        message = f"The inflation in {path} is of {written}, later than this analysis at {time}. Is it another run's?"
        alarm(config.state.ignore, "time", message, refuse=True)


def check_coverage(config: Config, fine: Domain, level: Restarts) -> None:
    """A level's edge is carried on to where it does not reach, which is sound for a cell or two."""
    for name, layout in fine.layouts.items():
        coarse = level.layouts[name]
        if not layout.horizontal_dims or set(coarse.horizontal) != set(layout.horizontal):
            continue
        own = layout.embed(
            {
                way: layout.everywhere(x)[layout.wet][:: 1 + layout.size // _SAMPLE]
                for way, x in layout.horizontal.items()
            }
        )
        theirs = coarse.embed(coarse.surface_columns()).reshape(-1, own.shape[-1])
        units = [x.coordinates[next(iter(x.horizontal.values()))].attrs.get("units") for x in (layout, coarse)]
        if len(theirs) < 2 or not (layout.spherical or units[0] == units[1]):
            continue
        tree = tree_of(theirs)
        distances, nearest = tree.query(np.nan_to_num(own))
        if (share := np.mean(distances > 1.01 * spacing_at(tree, theirs[nearest]))) > 0.1:
            message = f"{level.files[0]} does not reach {share:.0%} of the members' {name}. Is it of another region?"
            return alarm(config.state.ignore, "region", message, refuse=share > 0.4)

"""What the files of a job hold: its fields, its sources, and the record of observations for one time."""

import dataclasses
import logging
import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.locations import Locations, Status
from jaxmfenkf.geometry.packing import same_points
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.io.calendar import seconds_per_unit
from jaxmfenkf.io.feedback import FeedbackTable
from jaxmfenkf.io.observations.sources import Source, assemble, read_source
from jaxmfenkf.io.observations.table import matching
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.schema.observations import SourceConfig
from jaxmfenkf.io.time import Time
from jaxmfenkf.observations.locating import in_fields
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.workflows.offline import guards
from jaxmfenkf.workflows.offline.predictions import SourceValues, arguments_of, partner_of, values_of

logger = logging.getLogger("jaxmfenkf")

# Fields are surveyed together while they hold fewer values than this.
_TOGETHER = 2**23


@dataclasses.dataclass
class Survey:
    """
    Attributes:
        updated: the fields that are written. The others in `domain` are only observed.
        watch: what was seen of the principal ensemble, or of the first that has several members.
    """

    config: Config
    parts: Ensembles[Restarts]
    domain: Domain
    updated: list[str]
    watch: guards.Watch

    @classmethod
    def of(
        cls,
        config: Config,
        parts: Ensembles[Restarts],
        copies: Sequence[Collection[int]] = (),
        known: Sequence[str] = (),
        may_reject: bool = False,
        fallback: Sequence[str] = (),
    ) -> "Survey":
        """
        Args:
            copies, may_reject: as for `guards.Watch`, with `copies` for each part.
            known: fields that are updated, even if the members do not differ in them.
            fallback: the fields, if the members differ in none.
        """
        state = config.state
        principal = parts.principal
        conventions = principal.conventions
        with_spread = max(parts.independent, key=lambda part: len(part.members) > 1)
        updated = state.fields or conventions.default_fields(with_spread.differing())
        updated = list(dict.fromkeys([*known, *updated])) or list(fallback)
        if not updated:
            raise InputError(
                f"No variable differs between the members of {state.ensemble}, so they have no spread to analyse."
            )
        with principal.opened(principal.members[0]) as first:
            sizes = {str(name): x.size for name, x in first.variables.items()}
        updated = [name for name in updated if state.fields or name in sizes]
        observed = [name for source in config.observations for name in _observed(source, sizes)]
        reported = [station.field for station in config.stations if station.field and station.field in sizes]
        batches: list[list[str]] = [[]]
        for name in dict.fromkeys([*updated, *observed, *reported]):
            if batches[-1] and sum(sizes.get(own, 0) for own in (*batches[-1], name)) > _TOGETHER:
                batches.append([])
            batches[-1].append(name)
        watches = [
            guards.Watch(part, config, own, may_reject)
            for part, own in zip(parts.parts, [*copies, *[()] * len(parts.parts)], strict=False)
        ]
        for part, watch in zip(parts.parts, watches, strict=True):
            for batch in batches:
                part.layouts |= part.survey(batch, watch, may_be_dry="dry" in state.ignore)
                watch.check_fields()
            watch.check_members()
        for sentence in principal.advice(updated):
            logger.warning("%s", sentence)
        domain = Domain(principal.layouts, conventions.bounds_of(updated, state.bounds))
        for control, ancillary in zip(parts.controls, parts.ancillaries, strict=True):
            _join(control, ancillary)
            guards.check_coverage(config, domain, ancillary)
        return cls(config, parts, domain, list(updated), watches[0])

    def read_sources(self, dated: bool) -> list[Source]:
        sources = [read_source(x, self.domain, dated, self._placing_field(x)) for x in self.config.observations]
        for source in sources:
            if source.readings.times is None:
                source.rows["time"] = np.nan
            else:
                source.rows["time"] = source.readings.times.numbers
        return sources

    def _placing_field(self, source: SourceConfig) -> str | None:
        layouts = self.domain.layouts
        if source.operator and not source.field:
            names = [name for name in arguments_of(source) if name in layouts]
            if not names:
                raise InputError(
                    f"{source.operator} must name its arguments after the members' variables, such as "
                    f"{self.updated[0]}."
                )
            return max(names, key=lambda name: len(layouts[name].dims))
        if source.predicted and not source.field:
            return max(self.domain.placed or self.updated, key=lambda name: len(layouts[name].dims))
        return None

    def partners(self, sources: Sequence[Source]) -> list[str | None]:
        """For each source, the other component that it needs, which is then surveyed too."""
        found = [partner_of(source, self.domain.layouts[str(source.field)]) for source in sources]
        for source, name in zip(sources, found, strict=True):
            if name is not None:
                for part in self.parts.parts:
                    if name not in part.layouts | part.aids:
                        if name not in part.candidates():
                            source.readings.table.refuse(
                                f"its values are {source.direction}, and {source.field} lies along a turned grid. "
                                "Turning needs the "
                                f"other component{f', {name},' * bool(name)} in {part.files[0]}. "
                                'If they lie along the grid, set direction = "grid".'
                            )
                        part.aids |= part.survey([str(name)], may_be_dry=True)
        return found


def _observed(source: SourceConfig, variables: Mapping[str, int]) -> list[str]:
    if source.operator:
        own = [
            name
            for name in arguments_of(source)
            if (name in variables and role_of(name) is None) or (name in variables and name in ("T", "t", "pressure"))
        ]
    else:
        own = []
    named = source.field or (None if own or source.predicted else matching(str(source.columns.get("value")), variables))
    return own + [name for name in [named] if name in variables]  # type: ignore[misc]


def _join(control: Restarts, ancillary: Restarts) -> None:
    """A level has one grid: the ancillary's, where both are wet."""
    for name, layout in ancillary.layouts.items():
        own = control.layouts[name]
        places = [
            (own.numbers(own.horizontal[way]), layout.numbers(x))
            for way, x in layout.horizontal.items()
            if way in own.horizontal
        ]
        if own.vertical and layout.vertical and not layout.follows_terrain:
            places += [(own.numbers(own.vertical), layout.numbers(layout.vertical))]
        alike = (own.dims, own.shape) == (layout.dims, layout.shape) and all(same_points(*pair, 360) for pair in places)
        if not alike or np.sum(own.wet != layout.wet) > 0.2 * layout.size:
            raise InputError(f"{control.files[0]} and {ancillary.files[0]} are on different grids. A level has one.")
        control.layouts[name] = ancillary.layouts[name] = dataclasses.replace(layout, wet=layout.wet & own.wet)


def window_of(source: Source, time: Time | None) -> float | None:
    """The half width of a source's window, if it has one that applies. Its times must be of the same kind as `time`."""
    times = source.readings.times
    window = source.config.window
    table = source.readings.table
    if times is None or time is None:
        if window is not None:
            lack = "it has no times" if times is None else "state.time is not set"
            table.warn(f"window is not used, since {lack}.")
        return None
    if (times.kind == "date") != time.is_date or (window and isinstance(window, str) != time.is_date):
        table.refuse(
            f"the analysis is at {time}.{times.span} Make state.time, the file's times and window alike: "
            'dates with a window such as "3 hours", or all numbers in the model\'s time.'
        )
    return seconds_per_unit(window, "window") if isinstance(window, str) else window


class Record(NamedTuple):
    """The observations of one time, as the filter and as the files see them."""

    observation: Observation
    feedback: FeedbackTable
    shares: list[SourceValues]
    key: PRNGKeyArray


def record_for(
    survey: Survey,
    sources: Sequence[Source],
    partners: Sequence[str | None],
    time: Time | None,
    shape: tuple[int, int] | None = None,
) -> Record:
    """From sources whose rows have their `cycle`, 1 or 0. With a `shape`, of values and nodes, all records agree."""
    domain = survey.domain
    observations, feedback = assemble(list(sources), domain, 1, None)
    values = b"" if observations is None else observations.values.tobytes()
    # Each analysis must perturb the observations anew, though its seed is the same.
    key = jax.random.fold_in(jax.random.key(survey.config.run.seeds[0]), zlib.crc32(f"{time}".encode() + values))
    observation = None
    shares = []
    if observations is not None:
        observation = in_fields(observations.record(1), domain)
        for number, (source, partner) in enumerate(zip(sources, partners, strict=True)):
            columns = feedback.rows["column"][feedback.rows["source"] == number].to_numpy()
            shares.append(values_of(source, domain.layouts[str(source.field)], partner, columns, observation.points))  # type: ignore[arg-type]
    present = [share for share in shares if share is not None]
    return Record(
        _padded(observation, present, sources if shape else [x.source for x in present], domain, shape),
        feedback,
        present,
        key,
    )


def _padded(
    observation: Observation | None,
    shares: Sequence[SourceValues],
    sources: Sequence[Source],
    domain: Domain,
    shape: tuple[int, int] | None,
) -> Observation:
    """Which arrays it has follows from the `sources`, and not from which of them have rows at this time."""
    if observation is None:
        name = next(iter(domain.layouts))
        found = Locations(
            np.zeros((1, 1), np.int32),
            np.zeros((1, 1)),
            domain.positions(
                name, {x: domain.layouts[name].numbers(x).ravel()[:1] for x in domain.layouts[name].space_names}, 1
            ),
            np.zeros(1, np.int8),
        )
        observation = replace(Observation(np.full(1, np.nan)), locations=found)
    locations: Any = observation.locations
    count, corners = np.maximum(shape or 0, locations.nodes.shape)

    def longer(array: Any, **fill: Any) -> np.ndarray:
        array = np.broadcast_to(array, (observation.count, *np.shape(array)[1:]))
        return np.pad(
            array, [(0, count - observation.count)] + [(0, 0)] * (array.ndim - 1), **(fill or {"mode": "edge"})
        )

    def by_source(value_of: Any, usual: Any) -> np.ndarray:
        array = np.full(count, usual)
        for share in shares:
            array[share.columns] = value_of(share.source)
        return array

    wider = ((0, 0), (0, corners - locations.nodes.shape[1]))
    weights = (
        longer(np.pad(locations.weights, wider))
        * by_source(lambda x: not (x.config.operator or x.config.predicted), True)[:, None]
    )
    radii = {source.config.localization for source in sources if source.config.use}
    if radii <= {None}:
        radius = None
    elif len(radii) == 1:  # One radius leaves the filter free to taper the covariance.
        radius = np.asarray(radii.pop())
    else:
        radius = by_source(lambda source: source.config.localization or np.nan, np.nan)

    def has_no_place(source: Source) -> bool:
        return bool(domain.placed) and (source.placeless or source.field not in domain.placed)

    turning = {str(x.field): x.period for x in sources if x.period and not (x.config.operator or x.config.predicted)}
    return replace(
        observation,
        values=longer(observation.values, constant_values=np.nan),
        error=longer(observation.error),
        locations=Locations(
            longer(np.pad(locations.nodes, wider, mode="edge")),
            weights,
            longer(locations.positions),
            longer(locations.status),
        ),
        radius=radius,
        period=by_source(lambda x: x.period, 0.0) if any(x.period for x in sources) else None,
        given_status=by_source(lambda x: Status.USED if x.config.use else Status.WITHHELD, np.int8(Status.USED)),
        placeless=by_source(has_no_place, False) if any(map(has_no_place, sources)) else None,
        angles=tuple((domain.slices[name].start, domain.slices[name].stop, float(x)) for name, x in turning.items()),
        **dict.fromkeys(("points", "indices", "field")),
        field_names=(),
    )

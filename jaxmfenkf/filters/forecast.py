"""The first ensembles, and the forecast that moves all of them."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxmfenkf.analysis.prediction import observe
from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.draws import random_bits, standard_normal
from jaxmfenkf.core.errors import is_traced
from jaxmfenkf.core.loops import branch
from jaxmfenkf.core.numerics import Ensemble, cast, flatten, matmul, ratio_or, replace, safe_sqrt, scaled_anomalies
from jaxmfenkf.filters.options import Options
from jaxmfenkf.filters.state import CycleStart, FilterState, Setting
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.hierarchy import children, parent, project_increment
from jaxmfenkf.levels.level import Level
from jaxmfenkf.models.base import Model, stepped
from jaxmfenkf.models.drivers import Drivers, member_keys
from jaxmfenkf.models.external import external_models
from jaxmfenkf.models.sharded import Sharded, drive_side_by_side, stays_divided
from jaxmfenkf.observations.angles import near
from jaxmfenkf.observations.locating import locate
from jaxmfenkf.observations.records import External, Observation

_MODEL_STREAM = 2**20  # Far from the keys that are split off for model noise.
# Forecasts that add up to within this share of a cycle have reached its end.
_ROUNDING = 1e-3
# If longer steps widen a member's range of values by more than this in one forecast, they are taken to be unstable.
_LARGEST_GROWTH = 2.0
# No analysis damps the shortest waves of an anchored filter's full run, so even a slow instability adds up there.
_LARGEST_ANCHORED_GROWTH = 1.1


def draw(pool: Float[Array, "count ..."], members: int, key: PRNGKeyArray) -> Ensemble:
    """Distinct states of the pool, or if it has too few, Gaussian samples with its mean and covariance."""
    if len(pool) == members:
        return pool
    if len(pool) < members:
        return pool.mean(axis=0, keepdims=True) + _random_sums(scaled_anomalies(pool), members, key)
    # Cheaper to compile than a shuffle, and the same in both precisions.
    lots = (random_bits(key, len(pool)) >> 9).astype(jnp.float32)
    _, chosen = jax.lax.top_k(lots, members)
    return pool[chosen]


def _random_sums(patterns: Float[Array, "count ..."], members: int, key: PRNGKeyArray) -> Ensemble:
    weights = standard_normal(key, (members, len(patterns)), patterns.dtype)
    return matmul(weights, flatten(patterns)).reshape(members, *patterns.shape[1:])


def forecast(
    filter: Options,
    state: FilterState,
    setting: Setting,
    duration: Scalar | float,
    key: PRNGKeyArray | None,
    inputs: Drivers,
) -> FilterState:
    """X goes through the full model. Û and U both go through the cheap one, so that its bias cancels in Û − U.

    Args:
        inputs: they take the place of the problem's.
    """
    levels = filter.hierarchy
    own_models = [setting.model, *(level.model for level in levels)]
    step_factors = [filter.step_factor, *(level.step_factor for level in levels)]
    models = list(map(stepped, own_models, step_factors))
    grids = [model.grid for model in models]
    state = _in_its_cycle(state, setting, duration)
    drivers = _drivers(state, setting, inputs)
    durations = [duration, *(duration if level.pace is None else duration * level.pace for level in levels)]

    def advance(model: Model, depth: int, members: Ensemble) -> Ensemble:
        if key is None or "key" not in model.needs:
            return model.drive(members, durations[depth], drivers)
        return model.drive(members, durations[depth], {**drivers, "key": _keys_at(depth, levels, state, key)})

    starts = [state.ensemble, *map(jnp.concatenate, zip(state.controls, state.ancillaries, strict=True))]
    running = range(len(starts)) if filter.runs_the_full_model else [1]
    batches = list(starts)
    if filter.runs_the_full_model and _run_side_by_side(models, starts):
        batches = list(drive_side_by_side(models[0], models[1], starts[0], starts[1], durations, drivers))
    else:
        for depth in running:
            batches[depth] = advance(models[depth], depth, starts[depth])
    for depth in running:
        if step_factors[depth] is not None:
            with_own_steps = functools.partial(advance, own_models[depth], depth)
            growth = _largest_growth(filter, depth)
            batches[depth] = _made_again_if_unstable(with_own_steps, starts[depth], batches[depth], growth)

    parts = batches[:1]
    for control, both in zip(state.controls, batches[1:], strict=True):
        parts += jnp.split(both, [len(control)])
    forecasts = Ensembles.of_parts(parts)

    if setting.model_noise is not None and key is not None:
        size = setting.model_noise * safe_sqrt(jnp.asarray(duration, state.ensemble.dtype))
        forecasts = _with_noise(levels, forecasts.transformed(grids), size, key).untransformed(grids)
    if not filter.runs_the_full_model:  # The full member only follows its control, so that Z = ΦU.
        lifted = levels[0].lift(grids[1].transformed(forecasts.controls[0]))
        forecasts = forecasts._replace(principal=grids[0].untransformed(lifted))
    state = replace(state, time=state.time + duration, lead=_lead_after(state, setting, duration))
    return state.holding(forecasts.constrained(grids))


def _in_its_cycle(state: FilterState, setting: Setting, duration: Scalar | float) -> FilterState:
    """Only the first cycle can take no time. A forecast that takes some belongs to the next."""
    skips_a_cycle = setting.durations is not None and (setting.duration_of(state.input_row) == 0) & (duration > 0)
    return replace(state, lead=state.lead + jnp.asarray(skips_a_cycle, state.lead.dtype))


def _drivers(state: FilterState, setting: Setting, inputs: Drivers) -> Drivers:
    return {**setting.inputs_at(state.input_row), **inputs, "time": state.time}


def cycle_start(state: FilterState, duration: ArrayLike | None) -> CycleStart:
    """Of the forecast from `state`. By default it lasts the problem's interval."""
    setting = state.attached
    length = jnp.asarray((setting.interval or 0.0) if duration is None else duration, state.ensemble.dtype)
    return CycleStart(state.all, length, _drivers(_in_its_cycle(state, setting, length), setting, {}))


def forecast_again(filter: Options, setting: Setting, start: CycleStart, members: Ensemble) -> Ensemble:
    """The full model's forecast over the same cycle, from other `members`."""

    def advance(model: Model, members: Ensemble) -> Ensemble:
        return model.drive(members, start.duration, start.drivers)

    end = advance(stepped(setting.model, filter.step_factor), members)
    if filter.step_factor is None:
        return end
    return _made_again_if_unstable(functools.partial(advance, setting.model), members, end, _largest_growth(filter, 0))


def _largest_growth(filter: Options, depth: int) -> float:
    return _LARGEST_ANCHORED_GROWTH if filter.is_anchored and depth == 0 else _LARGEST_GROWTH


def _made_again_if_unstable(
    advance: Callable[[Ensemble], Ensemble], start: Ensemble, end: Ensemble, largest_growth: float
) -> Ensemble:
    """A step that serves for hundreds of cycles can fail for one rough member, as at the start of a run."""
    has_failed = ~is_stable(start, end, largest_growth)

    def mended(start: Ensemble, end: Ensemble) -> Ensemble:
        # A whole batch comes this way if one of its runs must, and the others keep their forecasts.
        return jnp.where(has_failed, advance(start), end)

    return branch(has_failed, mended, lambda _, end: end, start, end)


def is_stable(start: Ensemble, end: Ensemble, largest_growth: float = _LARGEST_GROWTH) -> Bool[Array, ""]:
    """Whether a forecast shows no sign of a step that is too long."""
    before, after = (jnp.ptp(flatten(members), axis=1) for members in (start, end))
    return jnp.all(after <= largest_growth * before)


def _run_side_by_side(models: Sequence[Model], batches: Sequence[Ensemble]) -> bool:
    """One full-order member cannot be divided among devices, so the others run its level meanwhile."""
    if len(models) != 2 or len(batches[0]) > 1 or not isinstance(models[0], Sharded) or stays_divided(models[1]):
        return False
    is_random = any("key" in model.needs for model in models)
    return 1 < models[0].mesh.size <= len(batches[1]) and not is_random and not external_models(models)


def _lead_after(state: FilterState, setting: Setting, duration: ArrayLike) -> Scalar:
    """A forecast is driven by one row of the inputs, and so goes at most to the end of one cycle."""
    whole = jnp.asarray(setting.duration_of(state.input_row), state.lead.dtype)
    lead = state.lead + ratio_or(1, duration, whole)
    end = jnp.floor(state.lead) + 1
    return jax.lax.stop_gradient(jnp.where(lead > end - _ROUNDING, end, lead))


def _keys_at(depth: int, levels: Sequence[Level], state: FilterState, key: PRNGKeyArray) -> PRNGKeyArray:
    """One for each member that the model at `depth` advances. A control member has its partner's."""
    depths = [parent(levels, depth), depth] if depth else [0]
    keys = [member_keys(jax.random.fold_in(key, _MODEL_STREAM + own), (len(state.ensembles[own]),)) for own in depths]
    return jnp.concatenate(keys)


def _with_noise(
    levels: Sequence[Level], forecasts: Ensembles, size: Float[Array, "..."], key: PRNGKeyArray
) -> Ensembles:
    """`size` is a standard deviation, or a stack of patterns. A control member gets its partner's noise."""
    shape = forecasts.principal.shape[1:]
    independent = list(forecasts.independent)
    controls = list(forecasts.controls)
    for depth, own_key in enumerate(jax.random.split(key, len(independent))):
        members = len(independent[depth])
        if size.shape[1:] == shape:
            noise = _random_sums(size, members, own_key)
        else:
            noise = jnp.broadcast_to(size, (1, *shape)) * standard_normal(own_key, (members, *shape), size.dtype)
        independent[depth] += project_increment(levels, depth, independent[depth], noise)
        for child in children(levels, depth):
            controls[child - 1] += project_increment(levels, child, controls[child - 1], noise)
    return Ensembles(independent[0], tuple(controls), tuple(independent[1:]))


def through_slots(
    advance: Callable[[FilterState, ArrayLike, PRNGKeyArray], FilterState],
    filter: Options,
    state: FilterState,
    observation: Observation,
    key: PRNGKeyArray,
) -> tuple[FilterState, Observation]:
    """A forecast in steps, so that each value meets that of its own time (Hunt et al. 2004; Sakov et al. 2010).

    Returns:
        The forecast at the cycle's end, and the record with what its members predicted on the way there.
    """
    setting = state.attached
    grid = setting.model.grid
    slots = setting.slots
    duration = setting.interval if observation.duration is None else observation.duration
    assert duration is not None and observation.age is not None
    step = duration / slots
    steps_early = jnp.clip(jnp.rint(jnp.nan_to_num(observation.age / step)), 0, slots)
    own_slots = jnp.maximum(slots - steps_early, 1).astype(jnp.int32)
    located = observation
    if observation.locations is None and not is_traced(state):
        located = locate(observation, grid)

    Carried = tuple[FilterState, Ensembles]

    def one_slot(carried: Carried, slot: Int[Array, ""]) -> tuple[Carried, None]:
        current, seen = carried
        current = replace(current, setting=setting, lead=state.lead)  # One row of the inputs drives all slots.
        current = advance(current, step, jax.random.fold_in(key, slot))
        now = _predicted(filter, current.all, located, grid)
        seen = jax.tree.map(lambda new, old: jnp.where((own_slots == slot)[None], new, old), now, seen)
        return (replace(current, setting=None), seen), None

    blank = state.all.map(lambda members: jnp.zeros((len(members), observation.count), members.dtype))
    carried = (replace(state, setting=None), blank)
    if is_traced(state):
        carried, _ = jax.lax.scan(one_slot, carried, jnp.arange(1, slots + 1))
    else:  # A scan would be compiled anew in every cycle.
        for slot in jnp.arange(1, slots + 1):
            carried, _ = one_slot(carried, slot)

    at_end, seen = carried
    beyond_h = jax.tree.map(jnp.subtract, seen, _predicted(filter, at_end.all, located, grid))
    if (period := observation.period) is not None:
        beyond_h = beyond_h.map(lambda x: near(x, 0 * x, period[None]))
    at_end = replace(at_end, setting=setting, lead=jnp.ceil(at_end.lead))
    return at_end, replace(observation, external=External(own_slots < slots, beyond_h))


@compiled
def _predicted(filter: Options, ensembles: Ensembles, observation: Observation, grid: Geometry) -> Ensembles:
    filter, observation = cast((filter, observation), ensembles.principal.dtype)
    return observe(filter.variate, ensembles.transformed(filter.grids(grid)), observation, grid)

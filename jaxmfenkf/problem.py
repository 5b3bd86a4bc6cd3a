"""A model, what is known at the start, and what is observed."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.errors import InputError, check_choice, check_count, check_range, check_states, is_traced
from jaxmfenkf.core.numerics import Frozen, as_leaf, cast, flatten, replace, resolve_dtype
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.ranges import Bounds
from jaxmfenkf.models.augmented import Augmented
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.drivers import RESERVED
from jaxmfenkf.observations.locating import locate
from jaxmfenkf.observations.records import Observations

logger = logging.getLogger("jaxmfenkf")

States = ArrayLike | Mapping[str, ArrayLike]
MOST_CYCLES = 10**7


class Problem(Frozen):
    """What a filter is run on. With `Fields`, states may be a dict, a Dataset or packed arrays.

    Args:
        model: the dynamics, with the grid of its states, whose shape is `shape` below.
        observations: may be left out if you pass each record to the filter yourself.
        interval: the time between cycles, unless the observations have their own `times`.
        initial: (count, *shape), states from which each ensemble draws its first members; by default the snapshots.
        snapshots: (count, *shape), states that show the model's usual behaviour, for POD and a climatology.
        truth: (cycles + 1, *shape), frame 0 at the start. It is only used for scoring.
        inputs: (cycles, ...) arrays, such as rainfall, by the names that the model takes them under.
            Row 0 drives the forecast from the start to the first cycle.
        spinup: the first cycles, which scores leave out.
        model_noise: added to each forecast, per square root of time: a standard deviation (one number, one per
            variable, or a dict by field), or a stack of patterns (count, *shape) that each get a normal weight.
        precision: "float32" or "float64"; by default JAX's.
        slots: how many times the forecast is seen in a cycle, the last being its end. Each value that has an `age`
            is compared with the slot nearest to its time.
    """

    model: Model
    observations: Observations | None
    initial: Float[Array, "count ..."] | None
    snapshots: Float[Array, "count ..."] | None
    truth: Float[Array, "frames ..."] | None
    model_noise: Float[Array, "..."] | None
    inputs: dict[str, Float[Array, "cycles ..."]]
    interval: float | None = eqx.field(static=True)
    spinup: int = eqx.field(static=True)
    precision: str = eqx.field(static=True)
    slots: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        observations: Observations | None = None,
        *,
        interval: float | None = None,
        initial: States | None = None,
        snapshots: States | None = None,
        truth: States | None = None,
        inputs: Mapping[str, ArrayLike] | None = None,
        spinup: int = 0,
        model_noise: States | None = None,
        precision: str | None = None,
        slots: int = 1,
    ):
        if not isinstance(model, Model):
            raise InputError(f"model must be a Model, not {type(model).__name__}. Wrap a function in ODE or StepModel.")
        if not isinstance(observations, Observations | None):
            raise InputError(f"observations must be an Observations object, not {type(observations).__name__}.")
        check_range("interval", interval, 0)
        check_count("spinup", spinup, 0)
        check_count("slots", slots, 1)
        self.slots = int(slots)
        dtype, grid = resolve_dtype(precision), model.grid
        self.model, self.spinup, self.precision = model, int(spinup), dtype.name
        self.interval = None if interval is None else float(interval)
        stacks = {"initial": (grid, initial), "snapshots": (grid, snapshots), "truth": (grid.own, truth)}
        exact = [None if x is None else own.as_states(x, name) for name, (own, x) in stacks.items()]
        self.initial, self.snapshots, self.truth, self.model_noise = cast([*exact, _noise(model_noise, model)], dtype)
        self._check_states()
        _warn_if_rounded_away(exact[0] if exact[0] is not None else exact[1], self.pool)
        self.observations = None if observations is None else locate(observations, grid)
        if observations is not None:
            self._check_timeline(observations)
        given: Any = {} if inputs is None else inputs
        if not hasattr(given, "keys"):
            raise InputError("inputs must be a dict by the names that the model takes, such as {'rain': rows}.")
        self.inputs = cast({name: self._input(name, given[name]) for name in given}, dtype)
        first: dict[str, Any] = {"time": np.zeros((), dtype), **{name: rows[0] for name, rows in self.inputs.items()}}
        spans = np.diff(self.times, prepend=0)
        duration = self.interval or float(next(iter(spans[spans > 0]), 1))
        model.check(self.pool[0], duration, **(first if model.needs else {}))

    def _check_states(self) -> None:
        if self.initial is None and self.snapshots is None:
            raise InputError("A problem needs `initial` or `snapshots`: states from which ensembles can start.")
        shape = self.model.shape
        for name in ("initial", "snapshots"):
            if getattr(self, name) is not None:
                check_states(name, getattr(self, name), shape)
        if self.truth is not None:
            check_states("truth", self.truth, self.model.grid.own.shape)
        noise = self.model_noise
        if noise is not None and noise.shape[1:] != shape:
            if noise.shape not in ((), shape):
                raise InputError(f"model_noise must be a number, or have shape {shape} or (count, *{shape}).")
            check_range("model_noise", noise, 0, closed=True)
        elif noise is not None:
            check_states("model_noise", noise, shape)
        if self.model.grid.bounded and not is_traced((self.pool, self.model.grid)):
            beyond = np.sum(~np.isclose(self.model.grid.constrain(self.pool), self.pool, rtol=1e-6, atol=0))
            if beyond:
                logger.warning("%d values of the members lie beyond their bounds, and are moved onto them.", beyond)

    def _check_timeline(self, observations: Observations) -> None:
        if self.interval is None and observations.durations is None:
            raise InputError("Give the problem an `interval`, the time between cycles, or the observations `times`.")
        check_spinup(self.spinup, self.cycles)
        if self.slots > 1 and not is_traced(observations):
            self._check_ages(observations)
        if self.truth is not None and len(self.truth) <= self.cycles:
            raise InputError(
                f"The truth has {len(self.truth)} frames, but {self.cycles} cycles need {self.cycles + 1}: "
                "frame 0 is the start."
            )

    def _check_ages(self, observations: Observations) -> None:
        if observations.age is None:
            logger.warning("slots = %d does nothing, since no observation has an `age`.", self.slots)
            return
        ages = np.where(np.isnan(observations.values), 0, observations.age) / np.diff(self.times, prepend=0).max()
        if ages.min() < -0.5 / self.slots or ages.max() > 1 + 0.5 / self.slots:
            logger.warning(
                "Some values were taken outside their cycle's forecast, and are compared with its nearest end. "
                "An `age` lies between 0 and the interval. If they come from read_observations, give it `slots` too."
            )

    def _input(self, name: str, given: ArrayLike) -> Float[Array, "cycles ..."]:
        if name in RESERVED:
            raise InputError(f"An input cannot be called {name!r}, which the filter itself provides. Rename it.")
        rows = as_leaf(given, f"inputs[{name!r}]")
        if rows.ndim == 0 or len(rows) < self.cycles:
            raise InputError(
                f"inputs[{name!r}] has {len(rows) if rows.ndim else 'no'} rows, but needs one for each of the "
                f"{self.cycles} cycles. A constant belongs in the model's parameters."
            )
        if not is_traced(rows):
            # The same gaps in every row are land, which a model sees as 0.
            gaps = ~np.isfinite(rows).reshape(len(rows), -1)[: self.cycles or None]
            stray = gaps & ~gaps.all(axis=0) if rows.ndim > 1 and not gaps.all() else gaps
            if stray.any():
                raise InputError(f"inputs[{name!r}] has no value in row {np.argmax(stray.any(axis=1))}. Fill the gap.")
            rows = np.where(np.isfinite(rows), rows, 0) if gaps.any() else rows
        return rows

    @property
    def cycles(self) -> int:
        return 0 if self.observations is None else self.observations.cycles

    @property
    def observed(self) -> Observations:
        """The observations, of a problem that must have them."""
        if self.observations is None:
            raise InputError("The problem has no observations. Add them, or step through it with filter.step.")
        return self.observations

    @property
    def pool(self) -> Float[Array, "count ..."]:
        """The states that ensembles start from."""
        return self.snapshots if self.initial is None else self.initial  # type: ignore[return-value]

    @property
    def is_random(self) -> bool:
        """Whether two forecasts from one state differ."""
        return self.model_noise is not None or "key" in self.model.needs

    @property
    def times(self) -> Float[np.ndarray, " cycles"]:
        """The time of each cycle since the start."""
        if self.observations is not None and self.observations.durations is not None:
            return np.cumsum(np.asarray(self.observations.durations, float))
        return (self.interval or 1.0) * np.arange(1.0, self.cycles + 1)

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy.

        Args:
            **changes: other values of the problem's arguments.
        """
        return Problem(**(vars(self) | changes))

    def __repr__(self) -> str:
        shape, truth = ("×".join(map(str, self.model.shape)), "no truth" if self.truth is None else "with truth")
        return f"Problem({type(self.model).__name__} {shape}, {self.observations}, {truth}, {self.precision})"


def _noise(given: States | None, model: Model) -> Float[Array, "..."] | None:
    fields = model.grid
    if not isinstance(given, Mapping) or not isinstance(fields, Fields):
        return as_leaf(given, "model_noise")
    for name in () if hasattr(given, "data_vars") else given:
        check_choice("The field in model_noise", name, fields.names)
    sizes = {name: given.get(name, 0.0) for name in fields.names}
    layouts = fields.domain.layouts
    return fields.pack({name: x if np.ndim(x) else x * np.ones(layouts[name].shape) for name, x in sizes.items()})


def _warn_if_rounded_away(exact: Float[Array, "count ..."] | None, pool: Float[Array, "count ..."]) -> None:
    if exact is not None and exact.dtype != pool.dtype and not is_traced(exact):
        sample = np.asarray(exact[:50])
        spread = np.ptp(sample, axis=0)
        lost = (spread > 0) & (spread < 8 * np.finfo(pool.dtype).eps * np.abs(sample[0]))
        if lost.sum() > 0.05 * np.sum(spread > 0):
            logger.warning(
                "The initial states differ by less than %s can hold at their size. "
                'Subtract a reference value, or use precision="float64".',
                pool.dtype,
            )


def check_spinup(spinup: int, cycles: int) -> None:
    if cycles > MOST_CYCLES:
        raise InputError(f"{cycles:,} cycles are past the limit of {MOST_CYCLES:,}. Check the times and the interval.")
    if spinup >= cycles:
        raise InputError(
            f"spinup = {spinup} leaves none of the {cycles} cycles to score. Shorten the spin-up or lengthen the run."
        )


def estimate_parameters(
    problem: Problem, priors: Mapping[str, tuple[float, float]], *, bounds: Bounds | None = None, seed: int = 0
) -> Problem:
    """The problem of estimating some of the model's parameters along with its state.

    `problem.model.split(result.mean)` then separates the two. Parameters have no place, so that localization does
    not apply to them.

    Args:
        problem: its model has the parameters, each a single number.
        priors: each parameter's mean and standard deviation.
        bounds: for some of them, `(lower, upper)`, with None for no bound.
        seed: draws the first values.
    """
    model = Augmented(problem.model, list(priors), bounds)
    # A stream of its own: the user's states may well come from default_rng(seed).
    generator = np.random.default_rng([seed, 0x9A7A])
    means, deviations = np.array(list(priors.values()), float).T
    check_range("A prior's standard deviation", deviations, 0)
    for name, mean, (low, high) in zip(priors, means, model.limits, strict=True):
        if not low <= mean <= high:
            raise InputError(f"The prior mean of {name}, {mean:g}, is not within its bounds, {low:g} to {high:g}.")

    def extend(states: Array | None) -> np.ndarray | None:
        if states is None:
            return None
        draws = generator.normal(means, deviations, (len(states), len(priors)))
        return np.hstack([flatten(states), np.clip(draws, *np.array(model.limits).T)])

    noise: Any = problem.model_noise
    observations = problem.observations
    if noise is not None and noise.shape[1:] == problem.model.shape:
        noise = np.pad(flatten(noise), ((0, 0), (0, len(priors))))
    elif noise is not None:
        noise = np.pad(np.broadcast_to(noise, problem.model.shape).ravel(), (0, len(priors)))
    if observations is not None and observations.operator is not None:
        operator = jax.tree_util.Partial(_observe_field, model, observations.operator)
        observations = replace(observations, operator=operator)
    initial, snapshots = extend(problem.initial), extend(problem.snapshots)
    return problem.replace(
        model=model, observations=observations, initial=initial, snapshots=snapshots, model_noise=noise
    )


def _observe_field(model: Augmented, operator: Callable, state: Array) -> Array:
    return operator(model.model.grid.as_argument(model.split(state)[0]))

"""A model, what is known at the start, and what is observed."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.errors import InputError, check_count, check_range, check_states
from jaxmfenkf.core.numerics import as_leaf, cast, flatten, replace, resolve_dtype
from jaxmfenkf.models.augmented import Augmented
from jaxmfenkf.models.base import Model
from jaxmfenkf.observations.records import Observations


class Problem(eqx.Module):
    """What a filter is run on.

    Args:
        observations: may be left out if you pass each record to the filter yourself.
        interval: the time between cycles, unless the observations have their own `times`.
        initial: states from which each ensemble draws its first members; by default the snapshots.
        snapshots: states that show the model's usual behaviour, for POD and climatological covariances.
        truth: (cycles + 1, *shape), frame 0 at the start. It is only used for scoring.
        spinup: the first cycles, which scores leave out.
        model_noise: added to each forecast, per square root of time: a standard deviation (one number, or one
            per variable), or a stack of patterns (count, *shape) that each get a standard normal weight.
        precision: "float32" or "float64"; by default JAX's.
    """

    model: Model
    observations: Observations | None
    initial: Float[Array, "count ..."] | None
    snapshots: Float[Array, "count ..."] | None
    truth: Float[Array, "frames ..."] | None
    model_noise: Float[Array, "..."] | None
    interval: float | None = eqx.field(static=True)
    spinup: int = eqx.field(static=True)
    precision: str = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        observations: Observations | None = None,
        *,
        interval: float | None = None,
        initial: ArrayLike | None = None,
        snapshots: ArrayLike | None = None,
        truth: ArrayLike | None = None,
        spinup: int = 0,
        model_noise: ArrayLike | None = None,
        precision: str | None = None,
    ):
        if not isinstance(model, Model):
            raise InputError(f"model must be a Model, not {type(model).__name__}. Wrap a function in ODE or StepModel.")
        if not isinstance(observations, Observations | None):
            raise InputError(f"observations must be an Observations object, not {type(observations).__name__}.")
        check_range("interval", interval, 0)
        check_count("spinup", spinup, 0)
        dtype = resolve_dtype(precision)
        self.model, self.observations, self.spinup, self.precision = (model, observations, int(spinup), dtype.name)
        self.interval = None if interval is None else float(interval)
        arrays = cast([as_leaf(x) for x in (initial, snapshots, truth, model_noise)], dtype)
        self.initial, self.snapshots, self.truth, self.model_noise = arrays
        self._check_states()
        if observations is not None:
            self._check_timeline(observations)
            observations.check_against(model.grid)
        model.check(self.pool[0], self.interval or float(self.times[self.times > 0][0] if observations else 1))

    def _check_states(self) -> None:
        if self.initial is None and self.snapshots is None:
            raise InputError("A problem needs `initial` or `snapshots`: states from which ensembles can start.")
        shape = self.model.shape
        for name in ("initial", "snapshots"):
            if getattr(self, name) is not None:
                check_states(name, getattr(self, name), shape)
        if self.truth is not None:
            check_states("truth", self.truth, self.model.model.shape if isinstance(self.model, Augmented) else shape)
        noise = self.model_noise
        if noise is not None and noise.shape[1:] != shape:
            if noise.shape not in ((), shape):
                raise InputError(f"model_noise must be a number, or have shape {shape} or (count, *{shape}).")
            check_range("model_noise", noise, 0, closed=True)

    def _check_timeline(self, observations: Observations) -> None:
        if self.interval is None and observations.durations is None:
            raise InputError("Give the problem an `interval`, the time between cycles, or the observations `times`.")
        check_spinup(self.spinup, self.cycles)
        if self.truth is not None and len(self.truth) <= self.cycles:
            raise InputError(
                f"The truth has {len(self.truth)} frames, but {self.cycles} cycles need {self.cycles + 1}: "
                "frame 0 is the start."
            )

    @property
    def cycles(self) -> int:
        return 0 if self.observations is None else self.observations.cycles

    @property
    def pool(self) -> Float[Array, "count ..."]:
        """The states that ensembles start from."""
        return self.snapshots if self.initial is None else self.initial  # type: ignore[return-value]

    @property
    def times(self) -> Float[np.ndarray, " cycles"]:
        """The time of each cycle since the start."""
        if self.observations is not None and self.observations.durations is not None:
            return np.cumsum(np.asarray(self.observations.durations, float))
        return (self.interval or 1.0) * np.arange(1.0, self.cycles + 1)

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with other arguments."""
        return Problem(**(vars(self) | changes))

    def __repr__(self) -> str:
        shape, truth = ("×".join(map(str, self.model.shape)), "no truth" if self.truth is None else "with truth")
        return f"Problem({type(self.model).__name__} {shape}, {self.observations}, {truth}, {self.precision})"


def check_spinup(spinup: int, cycles: int) -> None:
    if spinup >= cycles:
        raise InputError(
            f"spinup = {spinup} leaves none of the {cycles} cycles to score. Shorten the spin-up or lengthen the run."
        )


def estimate_parameters(problem: Problem, priors: Mapping[str, tuple[float, float]], *, seed: int = 0) -> Problem:
    """The problem of estimating some of the model's parameters along with its state.

    `priors` gives each parameter's mean and standard deviation. `problem.model.split(result.mean)` then
    separates the two.
    """
    model, generator = Augmented(problem.model, list(priors)), np.random.default_rng(seed)
    means, deviations = np.array(list(priors.values()), float).T
    check_range("A prior's standard deviation", deviations, 0)

    def extend(states: Any) -> np.ndarray | None:
        if states is None:
            return None
        return np.hstack([flatten(states), generator.normal(means, deviations, (len(states), len(priors)))])

    noise, observations = problem.model_noise, problem.observations
    if noise is not None and noise.shape[1:] == problem.model.shape:
        noise = np.pad(flatten(noise), ((0, 0), (0, len(priors))))  # type: ignore[assignment]
    elif noise is not None:
        noise = np.pad(np.broadcast_to(noise, problem.model.shape).ravel(), (0, len(priors)))  # type: ignore[assignment]
    if observations is not None and observations.operator is not None:
        operator = jax.tree_util.Partial(_observe_field, model, observations.operator)
        observations = replace(observations, operator=operator)
    initial, snapshots = extend(problem.initial), extend(problem.snapshots)
    return problem.replace(
        model=model, observations=observations, initial=initial, snapshots=snapshots, model_noise=noise
    )


def _observe_field(model: Augmented, operator: Any, state: Array) -> Array:
    return operator(model.split(state)[0])

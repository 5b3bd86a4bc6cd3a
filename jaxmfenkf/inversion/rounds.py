"""ES-MDA, round by round, with or without a cheap model."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError, check_count, check_range, is_traced
from jaxmfenkf.core.numerics import as_leaf, cast, member_sum, safe_sqrt
from jaxmfenkf.inversion import update
from jaxmfenkf.inversion.forward import Forward
from jaxmfenkf.inversion.parameters import Parameters
from jaxmfenkf.observations.noise import Noise
from jaxmfenkf.observations.records import Observation
from jaxmfenkf.stages.tapers import Correlation

logger = logging.getLogger("jaxmfenkf")

_SAMPLE = 2000


class TooManyFailures(InputError):
    """Too few members are left to go on with."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inversion:
    """What `invert` returns.

    Attributes:
        ensemble, mean: of the posterior, in the form of the prior. Members that failed are left out; under `jit` or
            `grad` they are the mean.
        misfits: before each round, the mean of ((value − prediction) / error)² over the runs of the full model.
        runs: how many calls there were, from fine to coarse.
        failed: how many of them raised or gave NaN.
    """

    ensemble: Any
    mean: Any
    misfits: Float[Array, " rounds"]
    runs: list[int]
    failed: int


def alphas_of(rounds: int | Sequence[float]) -> Float[np.ndarray, " rounds"]:
    """The factors on the errors' covariance. They fall geometrically, so that the first steps are short."""
    if np.ndim(rounds):
        check_range("rounds", rounds, 0)
        alphas = np.asarray(rounds, float)
    else:
        check_count("rounds", rounds, 1)
        count = int(np.asarray(rounds))
        alphas = min(4, 64 ** (1 / max(count - 1, 1))) ** np.arange(count, 0, -1.0)
    check_count("The number of rounds", len(alphas), 1)
    return alphas * np.sum(1 / alphas)


@dataclasses.dataclass
class Smoother:
    """The members, in the variables that the update works on, and the tally of their runs."""

    members: Float[Array, "members parameters"]
    key: PRNGKeyArray
    full_runs: int | None
    taper: Any

    def __post_init__(self) -> None:
        self.alive: Any = np.ones(len(self.members), bool)
        self.runs: list[Any] = [0] * (1 + bool(self.full_runs))
        self.failed: Any = 0
        self.misfits: list[Any] = []
        self.stride = max(1, self.members.shape[1] // _SAMPLE)
        self.first_spread = self._spread()

    def _spread(self) -> Array:
        return _spread(self.members[:, :: self.stride], self.alive)

    def chosen(self) -> Int[Array, " runs"]:
        """The members that go through the full model in this round."""
        if not self.full_runs:
            return np.arange(len(self.members))  # type: ignore[return-value]
        draws = jax.random.bits(jax.random.fold_in(self.key, 2 * len(self.misfits)), (len(self.members),), np.uint32)
        return jnp.argsort(jnp.where(self.alive, draws >> 1, np.uint32(2**32 - 1)))[: self.full_runs]

    def solve(
        self, full: Any, cheap: Any, observation: Observation, alpha: float, reason: Callable[[], str]
    ) -> update.Solved:
        """From the `chosen` members' predictions, and the cheap ones of all. `reason` is the first failure's."""
        full, cheap, observation = cast((jnp.asarray(full), cheap, observation), self.members.dtype)
        chosen, noise, before = self.chosen(), Noise.of(observation), jnp.asarray(self.alive)
        for depth, (numbers, predicted) in enumerate(
            [(chosen, full), (np.arange(len(before)), cheap)][: len(self.runs)]
        ):
            lost = before[numbers] & ~jnp.all(jnp.isfinite(predicted) | ~noise.used[None], axis=1)
            self.runs[depth] += before[numbers].sum()
            self.failed += lost.sum()
            self.alive = jnp.asarray(self.alive).at[numbers].min(~lost)
        if not is_traced(self.alive):
            left, paired = int(self.alive.sum()), int(self.alive[chosen].sum())
            if left < max(2, len(before) / 2) or paired < 2:
                few = (
                    f"{left} of {len(before)} members"
                    if paired >= 2 or cheap is None
                    else f"{paired} of this round's {len(chosen)} full runs"
                )
                raise TooManyFailures(
                    f"Too many runs failed: in round {len(self.misfits) + 1}, only {few} are left. The first reason: "
                    f"{reason()}"
                )
        key = jax.random.fold_in(self.key, 2 * len(self.misfits) + 1)
        pairs = None if cheap is None else update.Pairs(chosen, full)
        solved = update.solve(
            full if cheap is None else cheap,
            self.alive,
            observation.values,
            noise,
            jnp.asarray(alpha, full.dtype),
            key,
            pairs,
        )
        if not is_traced(solved):
            self._warn(solved, observation, noise)
        self.misfits.append(solved.misfit)
        return solved

    def apply(self, solved: update.Solved) -> None:
        self.members = update.apply(self.members, self.alive, solved, self.taper)

    def _warn(self, solved: update.Solved, observation: Observation, noise: Noise) -> None:
        if solved.correlation < update.LEAST_CORRELATION:
            logger.warning(
                "In round %d the cheap model hardly follows the full one: they correlate by %.2f. The members are left "
                "as they were. Use a better cheap model, or none.",
                len(self.misfits) + 1,
                solved.correlation,
            )
            return
        if self.misfits:
            return
        used, predicted = np.asarray(noise.used), np.asarray(solved.predicted)[np.asarray(self.alive)]
        values, predicted, error = (
            np.asarray(observation.values)[used],
            predicted[:, used],
            np.asarray(noise.deviation)[used],
        )
        beyond = np.maximum(predicted.min(axis=0) - values, values - predicted.max(axis=0)) / error
        outside = beyond > 4 + 2 * np.std(predicted / error, axis=0)
        if outside.mean() >= 0.1:
            at = np.argmax(beyond)
            logger.warning(
                "%d of %d values lie outside all that the prior predicts, such as %.4g, against %.4g to %.4g. "
                "Widen the prior, or check the values' units and the model.",
                outside.sum(), len(values), values[at], predicted[:, at].min(), predicted[:, at].max())  # fmt: skip

    def warn_of_collapse(self) -> None:
        """Few parameters may truly be pinned down. More than there are members cannot all be."""
        before, after, members = np.asarray(self.first_spread), np.asarray(self._spread()), int(np.sum(self.alive))
        ratios = after[before > 0] / before[before > 0]
        if len(ratios) * self.stride >= members - 1 and (kept := np.sqrt(np.mean(ratios**2))) < 0.1:
            logger.warning(
                "The ensemble has collapsed: its spread is %.1g of the prior's, and no longer measures its error. "
                "Use more members or localization, or allow for larger errors.", kept)  # fmt: skip


@compiled
def _spread(members: Array, alive: Array) -> Array:
    rows = update.centred(members, alive)[1]
    largest = jnp.abs(rows).max(axis=0)
    return largest * safe_sqrt(member_sum((rows / jnp.where(largest > 0, largest, 1)[None]) ** 2))


def invert(
    forward: Callable,
    prior: Any,
    values: ArrayLike,
    key: PRNGKeyArray,
    *,
    error: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    rounds: int | Sequence[float] = 4,
    localization: Any = None,
    cheap: Callable | None = None,
    full_runs: int = 5,
    bounds: Any = None,
    transforms: Any = None,
    workers: Any = 1,
) -> Inversion:
    """Fit parameters to a whole record by ES-MDA (Emerick and Reynolds 2013). With JAX models, `grad` goes through.

    Args:
        forward: from one member to its predicted values. It gets an array, or for a prior by names a dict of arrays.
            If it returns a JAX array it is mapped and compiled, and otherwise it runs on `workers`.
        prior: an array with one row for each member, a dict of such, or a Dataset with a dimension `member`.
        values: what was observed, with NaN where missing.
        key: for the perturbed values, and the members that run on both models.
        error, covariance: as for `Observations`.
        rounds: how many, or the factor on the errors' covariance in each. Those are scaled so that Σ 1/α = 1.
        localization: weights on the gain, (parameters, values), with the prior's parts flattened in their order.
            Or "adaptive", by sample correlation.
        cheap: a cheaper `forward`. Every member goes through it, and only `full_runs` a round through `forward` too.
        bounds, transforms: `(lower, upper)`, and "log", "logit" or two functions. Dicts, for a prior by names.
        workers: how many calls outside JAX run at once, each in a thread; or a `distributed.Client`.

    Example:
        >>> prior = np.random.default_rng(0).normal(size=(100, 2))
        >>> found = mf.invert(lambda k: 2 * k, prior, [1.0, 3.0], jax.random.key(0), error=0.1)
        >>> np.round(found.mean, 1).tolist()
        [0.5, 1.5]
    """
    if not callable(forward) or not (cheap is None or callable(cheap)):
        raise InputError("forward and cheap must be functions of one member.")
    if not hasattr(workers, "submit"):
        check_count("workers", workers, 1)
    parameters, alphas = Parameters.of(prior, bounds, transforms), alphas_of(rounds)
    numbers = as_leaf(values, "values")
    error = as_leaf(error, "error")
    observation = Observation(
        numbers.reshape(-1),
        error=error if error is None or not error.ndim else error.reshape(-1),
        covariance=covariance,
    )
    used = np.ones(observation.count, bool) if is_traced(numbers) else ~np.isnan(observation.values)
    if not used.any():
        raise InputError("Every value is missing.")
    if cheap is not None:
        check_count("full_runs", full_runs, 2)
    taper = _taper_of(localization, max(x.stop for x in parameters.slices.values()), observation.count)
    models = [
        Forward(x, name, used, workers) for name, x in {"forward": forward, "cheap": cheap}.items() if x is not None
    ]
    paired = None if cheap is None else min(full_runs, parameters.members)

    if not is_traced((parameters.arrays, observation, key, taper, jnp.add(0, 0))):
        first = int(Smoother(np.zeros((parameters.members, 1)), key, paired, None).chosen()[0])  # type: ignore[arg-type]
        for model in models:
            model.probe(first, parameters.row(first))
    outside = all(model.in_jax is False for model in models)
    with _in_float64() if outside and parameters.dtype == np.float64 else contextlib.nullcontext():
        smoother = Smoother(
            members := parameters.packed(outside and taper is None), key, paired, cast(taper, members.dtype)
        )
        del members
        for alpha in alphas:
            rows = parameters.as_argument(parameters.named(smoother.members))
            full = models[0](rows, smoother.chosen(), smoother.alive)
            coarse = models[1](rows, np.arange(parameters.members), smoother.alive) if cheap is not None else None  # type: ignore[arg-type]
            del rows
            smoother.apply(smoother.solve(full, coarse, observation, alpha, lambda: _first_reason(models)))
            smoother.members = parameters.bounded(smoother.members)
        return _result(smoother, parameters, models, on_host=outside)


def _first_reason(models: list[Forward]) -> str:
    return next((reason for model in models for reason in model.reasons), "")


def _in_float64() -> contextlib.AbstractContextManager:
    """NumPy's numbers keep their digits, whatever JAX's mode."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)


def _taper_of(localization: Any, parameters: int, values: int) -> Any:
    if localization is None or isinstance(localization, Correlation):
        return localization
    if isinstance(localization, str) and localization == "adaptive":
        return Correlation()
    if isinstance(localization, str) or np.shape(localization) != (parameters, values):
        found = repr(localization) if isinstance(localization, str) else f"shape {np.shape(localization)}"
        raise InputError(
            f'localization must be "adaptive", or weights of shape {(parameters, values)}: (parameters, values). '
            f"It is {found}."
        )
    check_range("localization", localization, -1e-6, 1 + 1e-6)
    return as_leaf(localization, "localization")


def _result(smoother: Smoother, parameters: Parameters, models: list[Forward], on_host: bool) -> Inversion:
    named, alive, misfits = parameters.named(smoother.members), smoother.alive, jnp.stack(smoother.misfits)
    if is_traced((named, alive)):
        mean = {name: update.centred(x.reshape(len(x), -1), alive)[0].reshape(x.shape[1:]) for name, x in named.items()}
        named = {
            name: jnp.where(alive.reshape(-1, *(1,) * mean[name].ndim), x, mean[name][None])
            for name, x in named.items()
        }
        return Inversion(
            parameters.as_given(named, np.arange(len(alive))),
            parameters.as_given(mean, None),
            misfits,
            smoother.runs,
            smoother.failed,
        )
    smoother.warn_of_collapse()
    if smoother.failed:
        logger.warning(
            "%d runs failed, and their members are left out. The first: %s", smoother.failed, _first_reason(models)
        )
    kept = np.flatnonzero(alive)
    named = {name: x if len(kept) == len(x) else x[kept] for name, x in named.items()}
    mean = {name: x.mean(axis=0) if isinstance(x, np.ndarray) else member_sum(x) / len(x) for name, x in named.items()}
    named, mean, misfits = jax.tree.map(np.asarray, (named, mean, misfits)) if on_host else (named, mean, misfits)
    named, mean = ({name: x[name] for name in parameters.arrays} for x in (named, mean))
    return Inversion(
        parameters.as_given(named, kept),
        parameters.as_given(mean, None),
        misfits,
        [int(x) for x in smoother.runs],
        int(smoother.failed),
    )

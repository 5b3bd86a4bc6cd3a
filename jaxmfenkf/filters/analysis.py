"""The one analysis that serves every filter. With no levels it is the EnKF's."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmfenkf.filters import calibration
from jaxmfenkf.filters.forecast import reduce_increment
from jaxmfenkf.filters.gains import CovarianceGain, EnsembleGain, Prior
from jaxmfenkf.filters.inflation import adapt, inflate, random_rotation, relax_to_prior_spread
from jaxmfenkf.filters.local import LocalGain
from jaxmfenkf.filters.network import Network
from jaxmfenkf.filters.noise import Noise
from jaxmfenkf.filters.solve import Innovations
from jaxmfenkf.filters.state import Ensemble, FilterState, Setting, StepInfo
from jaxmfenkf.filters.variate import Variate
from jaxmfenkf.numerics import anomalies, einsum, flatten, matmul, member_mean, replace
from jaxmfenkf.observations import Observation
from jaxmfenkf.reduction.levels import is_linear, move

if TYPE_CHECKING:
    from jaxmfenkf.filters.base import Filter

Gain = EnsembleGain | CovarianceGain | LocalGain
Observed = Float[Array, "members count"]


def analyse(
    filter: "Filter",
    state: FilterState,
    setting: Setting,
    observation: Observation,
    network: Network,
    key: PRNGKeyArray,
) -> tuple[FilterState, StepInfo]:
    variate, levels = filter.variate, filter.hierarchy
    noise_key, rotation_key = jax.random.split(key)
    noise = Noise.of(observation)
    present = noise.used

    # A cycle with nothing observed is a pure forecast: no inflation, and the principal ensemble stays put.
    active = present.any()
    adaptive = jnp.exp(state.log_inflation) if filter.adaptive else 1
    factors = [jnp.where(active, adaptive * x.inflation, 1) for x in (filter, *levels)]  # type: ignore[attr-defined]
    parts = interleave(state.ensembles, state.controls)
    if filter.inflate == "forecast":
        parts = [inflate(part, factors[index // 2]) for index, part in enumerate(parts)]
    forecast_mean = jnp.where(active, variate.total_mean(parts), member_mean(state.ensemble))

    lifted = variate.lift(parts)  # Compiled away where the analysis stays in the small spaces.
    predicted = _predict(parts, lifted, setting, observation, network)
    # An operator may well return NaN where nothing was observed.
    seen = [jnp.where(present[None], x, 0) for x in predicted]
    values = jnp.where(present, observation.values, 0)
    innovation = values - variate.mean(seen)
    sizes, error_scale = variate.perturbation_sizes(*filter.perturbation_rule)
    prior = _prior(filter, setting, network, noise.scaled(error_scale), seen)
    if filter.outlier_threshold is not None:
        limit = filter.outlier_threshold**2 * (prior.variances() + noise.deviation**2)
        noise = noise._replace(used=present & ~(innovation**2 > limit))
        prior = _prior(filter, setting, network, noise.scaled(error_scale), seen)
    gain = _gain(prior)

    deviations = _deviations(filter.update, seen, noise, sizes, noise_key)
    means = [innovation] + [values - member_mean(x) for x in seen[2::2] if not filter.recentres_ancillaries]
    rows = jnp.concatenate([jnp.stack(means), *(-x for x in deviations[::2])])
    innovations = Innovations(rows, len(means))
    shifts, changes = _increments(variate, gain, parts, lifted, innovations)
    mean = forecast_mean + shifts[0]

    rotations = _rotations(filter, parts[::2], active, rotation_key)
    ensembles: list[Ensemble] = []
    projected: list[Ensemble] = []
    for depth, (forecast, change) in enumerate(zip(parts[::2], changes, strict=True)):
        if depth and not filter.recentres_ancillaries:
            centre = member_mean(forecast) + shifts[depth]
        elif depth and is_linear(levels):
            centre = member_mean(projected[-1])
        else:
            centre = move(levels, mean, 0, depth)
        ensemble = centre[None] + anomalies(forecast + change)
        if filter.relaxation is not None:
            ensemble = relax_to_prior_spread(ensemble, forecast, filter.relaxation)
        if filter.inflate == "analysis":
            ensemble = inflate(ensemble, factors[depth])
        if rotations:
            ensemble = centre[None] + matmul(rotations[depth], flatten(anomalies(ensemble))).reshape(ensemble.shape)
        ensembles.append(ensemble if depth else jnp.where(active, ensemble, state.ensemble))
        projected += [level.project(ensembles[-1]) for level in levels[depth : depth + 1]]
    controls = controls_of(filter, projected, ensembles[1:])

    evidence = gain.system.evidence(prior.noise.whiten(innovation[None])[0])
    misfit = jnp.sum(noise.standardize(innovation[None]) ** 2)
    excess = jnp.sum(jnp.where(noise.used, prior.variances() / noise.deviation**2, 0))
    used = noise.used.sum(dtype=jnp.int32)
    finite = jnp.isfinite(flatten(state.ensemble).sum(axis=1))
    analysed = replace(
        state,
        ensemble=ensembles[0],
        ancillaries=tuple(ensembles[1:]),
        controls=controls,
        cycle=state.cycle + 1,
        calibration=calibration.update(state.calibration, evidence),
    )
    if filter.adaptive:
        analysed = replace(analysed, log_inflation=adapt(state.log_inflation, evidence.score, evidence.information))
    smoothed = mean
    if filter.lag:
        past = innovations._replace(rows=jnp.concatenate([innovation[None], -variate.rows(deviations)]), means=1)
        analysed, smoothed = _smooth(variate, gain, analysed, mean, past, rotations)

    variance = variate.variance(interleave(ensembles, controls)).reshape(mean.shape)
    if filter.calibrate:
        variance *= calibration.factor(analysed.calibration) * prior.variance_over_ensembles()
    return analysed, StepInfo(
        mean=mean,
        variance=variance,
        forecast_mean=forecast_mean,
        smoothed=smoothed,
        predicted=tuple(predicted),
        misfit=misfit,
        expected_misfit=used.astype(misfit.dtype) + excess,
        log_likelihood=-(evidence.deviance + prior.noise.log_determinant()) / 2,
        used=used,
        missing=jnp.sum(~present, dtype=jnp.int32),
        rejected=present.sum(dtype=jnp.int32) - used,
        inflation=factors[0],
        failed_member=jnp.where(finite.all(), -1, jnp.argmin(finite)).astype(jnp.int32),
    )


def interleave(ensembles: Any, controls: Any) -> list[Ensemble]:
    """X, Û₁, U₁, Û₂, U₂, ..."""
    return [ensembles[0], *(part for pair in zip(controls, ensembles[1:], strict=True) for part in pair)]


def controls_of(filter: "Filter", projected: list[Ensemble], ancillaries: list[Ensemble]) -> tuple[Ensemble, ...]:
    """Each control is the projection of the ensemble above, which keeps the two correlated."""
    if filter.recentres_ancillaries:
        return tuple(projected)
    return tuple(anomalies(x) + member_mean(own)[None] for x, own in zip(projected, ancillaries, strict=True))


def _predict(
    parts: list[Ensemble], lifted: list[Ensemble], setting: Setting, observation: Observation, network: Network
) -> list[Observed]:
    predicted = []
    for index, (part, states) in enumerate(zip(parts, lifted, strict=True)):
        basis = network.bases[(index - 1) // 2] if index else None
        predicted.append(
            observation.predict(states, setting.model.grid) if basis is None else matmul(flatten(part), basis)
        )
    return predicted


def _prior(filter: "Filter", setting: Setting, network: Network, noise: Noise, seen: list[Observed]) -> Prior:
    observed = filter.variate.rows(seen)
    shares = filter.covariance_shares(observed, network, noise)
    return Prior(filter, setting, network, noise, observed, filter.variate.signs(seen), *shares)


def _gain(prior: Prior) -> Gain:
    if prior.filter.analyses_locally:
        return LocalGain(prior)
    if prior.filter.localization is None and prior.climate_share is None:
        return EnsembleGain(prior)
    return CovarianceGain(prior)


def _deviations(update: str, seen: list[Observed], noise: Noise, sizes: Any, key: PRNGKeyArray) -> list[Observed]:
    """For each part, what the gain multiplies to give the change in its anomalies."""
    if update != "perturbed":
        return [anomalies(x) * (0.5 if update == "deterministic" else 1) for x in seen]
    members = [len(x) for x in seen[::2]]
    draws = jnp.split(noise.sample(key, sum(members)), [sum(members[: i + 1]) for i in range(len(members) - 1)])
    return [anomalies(x - sizes[index] * draws[index // 2]) for index, x in enumerate(seen)]


def _increments(
    variate: Variate, gain: Gain, parts: list[Ensemble], lifted: list[Ensemble], innovations: Innovations
) -> tuple[list[Array], list[Ensemble]]:
    """For each independent ensemble, in its own space: the shift of its mean, and the change of each member."""
    levels, ensembles = variate.levels, parts[::2]
    in_small_spaces = isinstance(gain, EnsembleGain) and is_linear(levels)
    if isinstance(gain, EnsembleGain) and in_small_spaces:
        results, basis = gain.weights(innovations)
    else:
        results, basis = gain.increments(innovations, variate.rows(lifted), current=True), None
    shifts, changes, start = [], [], innovations.means
    for depth, ensemble in enumerate(ensembles):
        mean_row = results[min(depth, innovations.means - 1)]
        own = jnp.concatenate([mean_row[None], results[start : start + len(ensemble)]])
        start += len(ensemble)
        if basis is not None:
            own = einsum("ik,k...->i...", own, variate.combine(parts, basis, depth))
        elif in_small_spaces:
            own = variate.combine(parts, own, depth)
        else:
            anchors = jnp.concatenate([member_mean(ensemble)[None], ensemble])
            own = reduce_increment(levels, depth, anchors, own.reshape(-1, *parts[0].shape[1:]))
        shifts.append(own[0])
        changes.append(own[1:])
    return shifts, changes


def _rotations(filter: "Filter", ensembles: list[Ensemble], active: Bool[Array, ""], key: PRNGKeyArray) -> list[Array]:
    if not filter.rotate:
        return []
    keyed = zip(jax.random.split(key, len(ensembles)), ensembles, strict=True)
    return [jnp.where(active, random_rotation(k, len(x), x.dtype), jnp.eye(len(x), dtype=x.dtype)) for k, x in keyed]


def _smooth(
    variate: Variate, gain: Gain, state: FilterState, mean: Array, innovations: Innovations, rotations: list[Array]
) -> tuple[FilterState, Array]:
    """Update past total variates through their covariance with the present one, and let the oldest go."""
    increments = jax.vmap(lambda rows: gain.increments(innovations, rows, current=False))(state.lagged_rows)
    means, rows = state.lagged_means + increments[:, 0], state.lagged_rows + increments[:, 1:]
    if rotations:
        blocks = [rotations[part // 2] for part in range(2 * len(rotations) - 1)] if variate.signed else rotations
        rows = jax.vmap(matmul, (None, 0))(block_diag(*blocks), rows)
    newest = variate.state_rows(interleave(state.ensembles, state.controls))
    state = replace(
        state,
        lagged_means=jnp.concatenate([means[1:], mean.reshape(1, -1)]),
        lagged_rows=jnp.concatenate([rows[1:], newest[None]]),
    )
    return state, means[0].reshape(mean.shape)

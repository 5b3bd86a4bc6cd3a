"""One analysis against naive dense transcriptions of the formulas."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support import KEY, covariance, linear_model, subspace_level

import jaxmfenkf as mf
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.filters.base import precomputed_for
from jaxmfenkf.observations.noise import Noise

SIZE = 12
NODES = np.arange(SIZE)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-9)


def prepare(filter, count=5, correlated=False):
    """A forecast state whose controls have drifted from their projections, and an observation."""
    rng = np.random.default_rng(1)
    problem = mf.Problem(
        linear_model(np.eye(SIZE)), snapshots=rng.normal(size=(40, SIZE)).cumsum(axis=1) / 2, interval=1
    )
    state = filter.init(problem, KEY)
    state = replace(state, controls=tuple(x + 0.1 * rng.normal(size=x.shape) for x in state.controls))
    indices = np.linspace(0, SIZE - 1, count).astype(int)
    errors = np.diag(rng.uniform(0.3, 1, count)) + 0.2 * correlated
    noise = {"covariance": errors} if correlated else {"error": np.sqrt(np.diag(errors))}
    return state, mf.Observation(rng.normal(size=count), indices=indices, **noise), np.eye(SIZE)[indices], errors


def perturbations(observation, *members):
    draws = np.asarray(Noise.of(observation).sample(jax.random.split(KEY)[0], sum(members)))
    return [block - block.mean(0) for block in np.split(draws, np.cumsum(members)[:-1])]


def inflated(ensemble, factor):
    ensemble = np.asarray(ensemble)
    return ensemble.mean(0) + factor * (ensemble - ensemble.mean(0))


def taper(radius):
    return np.ones((SIZE, SIZE)) if radius is None else np.exp(-((NODES[:, None] - NODES) ** 2) / (2 * radius**2))


def five_terms(x, control, ancillary, hx, h_control, h_ancillary, w):
    pairs = [
        (1, x, hx),
        (w * w, control, h_control),
        (-w, x, h_control),
        (-w, control, hx),
        (w * w, ancillary, h_ancillary),
    ]
    return sum(weight * covariance(a, b) for weight, a, b in pairs)


@pytest.mark.parametrize(
    ("count", "correlated", "options", "ancillary_noise", "total_noise"),
    [
        (12, False, {}, 3**0.5, 1),  # solved in ensemble space
        (5, True, {"recentre": "control"}, 3**0.5, 1),  # solved in observation space
        (5, True, {"localization": 3.0}, 3**0.5, 1),
        (5, False, {"noise": "control", "noise_scale": 1.5}, 1.5, 1 - 1.5 + 1.5**2 / 2),
        (5, False, {"gain_weight": 0.8, "hybrid": 0.3}, (2 / 0.8 - 1) ** 0.5, 1),
    ],
)
def test_the_mfenkf_is_the_papers_five_term_formula(count, correlated, options, ancillary_noise, total_noise):
    level, lift, project = subspace_level(SIZE, 4, members=6, inflation=1.2)
    filter = mf.MFEnKF(members=3, inflation=1.1, levels=[level], **options)
    state, observation, H, R = prepare(filter, count, correlated)
    analysed, info = filter.analyse(state, observation, KEY)

    w, y = options.get("gain_weight", 0.5), observation.values
    x, control, u = inflated(state.ensemble, 1.1), inflated(state.controls[0], 1.1), inflated(state.ancillaries[0], 1.2)
    full = (x, control @ lift.T, u @ lift.T)
    P = five_terms(*full, *full, w) * taper(options.get("localization"))
    P += options["hybrid"] * covariance(state.setting.snapshots) if "hybrid" in options else 0
    S = H @ P @ H.T + total_noise * R
    K = P @ H.T @ np.linalg.inv(S)
    forecast = x.mean(0) - w * lift @ (control.mean(0) - u.mean(0))
    mean = forecast + K @ (y - H @ forecast)
    eta_x, eta_u = perturbations(observation, 3, 6)
    a_x, a_u = x - x.mean(0), u - u.mean(0)
    own_mean = u.mean(0) + project @ K @ (y - H @ lift @ u.mean(0))
    centre = own_mean if "recentre" in options else project @ mean
    close(info.mean, mean)
    close(analysed.ensemble, mean + a_x - (a_x @ H.T - eta_x) @ K.T)
    close(analysed.ancillaries[0], centre + a_u - (a_u @ lift.T @ H.T - ancillary_noise * eta_u) @ K.T @ project.T)
    close(analysed.controls[0], centre + (np.asarray(analysed.ensemble) - mean) @ project.T)
    after = (analysed.ensemble, analysed.controls[0] @ lift.T, analysed.ancillaries[0] @ lift.T)
    close(info.variance, np.diag(five_terms(*after, *after, w)))
    close(info.log_likelihood, scipy.stats.multivariate_normal(H @ forecast, S).logpdf(y))


def test_a_nonlinear_operator_goes_through_the_indirect_observation():
    level, lift, _ = subspace_level(SIZE, 4, members=6)
    filter = mf.MFEnKF(members=3, levels=[level])
    state, observation, H, R = prepare(filter)
    nonlinear = mf.Observation(observation.values, operator=lambda x: jax.numpy.tanh(H @ x), error=observation.error)
    full = [np.asarray(x) for x in (state.ensemble, state.controls[0] @ lift.T, state.ancillaries[0] @ lift.T)]
    seen = [np.tanh(x @ H.T) for x in full]
    K = five_terms(*full, *seen, 0.5) @ np.linalg.inv(five_terms(*seen, *seen, 0.5) + R)
    forecast, predicted = (a.mean(0) - (b.mean(0) - c.mean(0)) / 2 for a, b, c in (full, seen))
    close(filter.analyse(state, nonlinear, KEY)[1].mean, forecast + K @ (observation.values - predicted))


def test_two_levels_telescope_whether_their_maps_are_arrays_or_functions():
    (first, lift1, project1), (second, lift2, project2) = subspace_level(SIZE, 6, 5), subspace_level(6, 3, 7, seed=1)
    opaque = mf.Level(second.model, project=lambda x: project2 @ x, lift=lambda u: lift2 @ u, members=7)
    for levels in ([first, second], [first, opaque]):
        filter = mf.MFEnKF(members=3, levels=levels, update="deterministic")
        state, observation, H, R = prepare(filter)
        analysed, info = filter.analyse(state, observation, KEY)
        (c1, c2), (u1, u2), both = state.controls, state.ancillaries, lift1 @ lift2
        blocks = [state.ensemble - c1 @ lift1.T / 2, u1 @ lift1.T / 2 - c2 @ both.T / 4, u2 @ both.T / 4]
        P, forecast = sum(map(covariance, blocks)), sum(np.mean(block, axis=0) for block in blocks)
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        mean, a = forecast + K @ (observation.values - H @ forecast), np.asarray(u2) - np.mean(u2, 0)[None]
        mean, a, K = np.asarray(mean), np.asarray(a), np.asarray(K)
        close(info.mean, mean)
        close(analysed.ancillaries[1], project2 @ project1 @ mean + a - a @ (project2 @ project1 @ K @ H @ both).T / 2)


def test_the_mlenkf_drops_the_negative_directions_that_the_mfenkf_never_has():
    level, lift, _ = subspace_level(SIZE, 4, members=3)
    filter = mf.MLEnKF(members=4, levels=[level], localization=3.0)
    state, observation, H, _ = prepare(filter)
    observation = mf.Observation(observation.values, indices=observation.indices)
    x, control, u = (np.asarray(x) for x in (state.ensemble, state.controls[0] @ lift.T, state.ancillaries[0] @ lift.T))
    P = (covariance(x) - covariance(control) + covariance(u)) * taper(3.0)
    values, vectors = np.linalg.eigh(H @ P @ H.T)
    assert values.min() < -0.01
    kept = vectors[:, values > 0]
    K = P @ H.T @ kept @ kept.T @ np.linalg.inv(kept * values[values > 0] @ kept.T + np.eye(5))
    forecast = x.mean(0) - control.mean(0) + u.mean(0)
    close(filter.analyse(state, observation, KEY)[1].mean, forecast + K @ (observation.values - H @ forecast))

    P = five_terms(x, control, u, x, control, u, 0.5) * taper(3.0)
    forecast = x.mean(0) - (control.mean(0) - u.mean(0)) / 2
    shift = P @ H.T @ np.linalg.solve(H @ P @ H.T + np.eye(5), observation.values - H @ forecast)
    close(
        mf.MFEnKF(members=4, levels=[level], localization=3.0).analyse(state, observation, KEY)[1].mean,
        forecast + shift,
    )


@pytest.mark.parametrize("members", [2, 8])
def test_shrinkage_is_rao_blackwellized_ledoit_wolf(members):
    filter = mf.ShrinkageEnKF(members=members, localization=3.0)
    state, observation, H, R = prepare(filter, count=9)
    x, T = np.asarray(state.ensemble), covariance(state.setting.snapshots) * taper(3.0)
    M, target = members - 1, H @ T @ H.T
    norm = np.linalg.inv(target + (M / 13) ** 4 * np.diag(np.diag(target)))
    S, F = norm @ H @ covariance(x) @ H.T, norm @ target
    mu = np.trace(S) / np.trace(F)
    gamma = min(1, ((M - 2) * np.trace(S @ S) / M + np.trace(S) ** 2) / (M + 2) / np.trace((S - mu * F) @ (S - mu * F)))
    P = gamma * mu * T + (1 - gamma) * covariance(x)
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    close(filter.analyse(state, observation, KEY)[1].mean, x.mean(0) + K @ (observation.values - H @ x.mean(0)))


@pytest.mark.parametrize(("snapshots", "radius", "singular"), [(9, None, True), (10, None, False), (9, 3.0, False)])
def test_shrinkage_toward_a_singular_target_is_reported(snapshots, radius, singular, caplog):
    rng = np.random.default_rng(0)
    states = rng.normal(size=(snapshots, SIZE))
    observations = mf.Observations(rng.normal(size=(2, 9)), indices=NODES[:9], error=1.0)
    problem = mf.Problem(linear_model(np.eye(SIZE)), observations, snapshots=states, interval=1)
    filter = mf.ShrinkageEnKF(members=4, localization=radius)
    target = precomputed_for(filter, filter.init(problem, KEY).setting, observations.record(1))[0].climate_covariance
    assert (np.linalg.matrix_rank(target) < 9) == singular
    assert ("snapshots are too few" in caplog.text) == singular


@pytest.mark.parametrize("neighbours", [None, 3])
def test_the_letkf_is_one_etkf_for_each_variable(neighbours):
    filter = mf.EnKF(members=5, update="transform", localization=2.0, neighbours=neighbours)
    state, observation, H, R = prepare(filter)
    x, expected = np.asarray(state.ensemble), np.empty((5, SIZE))
    A = x - x.mean(0)
    for node in NODES:
        weights = H @ taper(2.0)[node]
        weights[np.argsort(-weights, kind="stable")[neighbours or 5 :]] = 0
        C = A @ H.T * (weights / np.diag(R))
        P = np.linalg.inv(4 * np.eye(5) + C @ H @ A.T)
        mixing = P @ C @ (observation.values - H @ x.mean(0)) + scipy.linalg.sqrtm(4 * P)
        expected[:, node] = x.mean(0)[node] + mixing @ A[:, node]
    close(filter.analyse(state, observation, KEY)[0].ensemble, expected)


def test_the_multifidelity_transform_gives_the_total_variate_its_kalman_covariance():
    level, lift, _ = subspace_level(SIZE, SIZE, members=6)
    filter = mf.MFEnKF(members=3, levels=[level], update="transform")
    state, observation, H, R = prepare(filter)
    state = replace(state, controls=(level.project(state.ensemble),))
    P = (covariance(state.ensemble) + covariance(state.ancillaries[0] @ lift.T)) / 4
    expected = P - P @ H.T @ np.linalg.solve(H @ P @ H.T + R, H @ P)
    close(filter.analyse(state, observation, KEY)[1].variance, np.diag(expected))


@pytest.mark.parametrize("options", [{"hybrid": 0.2}, {"neighbours": 4}])
def test_working_through_slabs_changes_nothing(options, monkeypatch):
    filter = mf.EnKF(members=5, localization=2.0, **options)
    state, observation, _, _ = prepare(filter)
    whole = filter.analyse(state, observation, KEY)[0].ensemble
    for module in ("slabs", "gains.local"):
        monkeypatch.setattr(f"jaxmfenkf.analysis.{module}.SLAB_ENTRIES", 25)
    from jaxmfenkf.filters.base import analyse_located

    # A new function, so that it is traced again.
    in_slabs = jax.jit(lambda *arguments: analyse_located.__wrapped__(*arguments))(filter, state, observation, KEY)
    close(in_slabs[0].ensemble, whole)


def test_patches_with_a_vast_radius_give_the_global_analysis():
    rng = np.random.default_rng(0)
    problem = mf.Problem(mf.models.StepModel(lambda x, dt: x, (5, 7)), initial=rng.normal(size=(6, 5, 7)), interval=1)
    observation = mf.Observation(rng.normal(size=4), indices=[0, 9, 20, 34])
    filters = [mf.EnKF(members=6, update="transform", **more) for more in ({}, {"localization": 1e7, "patch": 3})]
    close(*(filter.analyse(filter.init(problem, KEY), observation, KEY)[0].ensemble for filter in filters))

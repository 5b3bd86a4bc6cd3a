import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import KEY, approx, covariance, linear_model, subspace_level

import jaxmfenkf as mf
from jaxmfenkf.analysis.update import random_rotation
from jaxmfenkf.stages.inflations import inflate
from jaxmfenkf.stages.names import TAPERS
from jaxmfenkf.stages.tapers import gaspari_cohn

RNG = np.random.default_rng(0)
RING = mf.Grid(20, boundary="periodic")
PROBLEM = mf.Problem(linear_model(0.9 * np.eye(20), RING), snapshots=RNG.normal(size=(30, 20)), interval=1)
LEVEL = subspace_level(20, 5, members=8, inflation=1.2)[0]
VALUES, INDICES = RNG.normal(size=6), np.array([0, 3, 4, 9, 15, 19])


def analysis(filter, observation, problem=PROBLEM):
    return filter.analyse(filter.init(problem, KEY), observation, KEY)


@pytest.mark.parametrize(
    ("filter", "missing"),
    [
        (mf.MFEnKF(members=4, levels=[LEVEL]), 5),  # random draws match only if the last value is left out
        (mf.MLEnKF(members=4, levels=[LEVEL], localization=3.0, update="deterministic"), 1),
        (mf.EnKF(members=4, localization=3.0, update="transform"), 2),
        (mf.ShrinkageEnKF(members=4, localization=3.0, update="deterministic"), 0),
    ],
)
def test_masking_a_value_equals_leaving_it_out(filter, missing):
    errors, kept = 0.5 * np.eye(6) + 0.2, np.arange(6) != missing
    masked = analysis(filter, mf.Observation(np.where(kept, VALUES, np.nan), indices=INDICES, covariance=errors))
    omitted = analysis(filter, mf.Observation(VALUES[kept], indices=INDICES[kept], covariance=errors[kept][:, kept]))
    np.testing.assert_allclose(masked[0].ensemble, omitted[0].ensemble, atol=1e-10)
    assert masked[1].log_likelihood == approx(omitted[1].log_likelihood)
    assert (masked[1].used, masked[1].missing) == (5, 1)


@pytest.mark.parametrize("levels", [[], [LEVEL]])
def test_a_cycle_with_no_values_is_a_pure_forecast(levels):
    filter = mf.MFEnKF(members=4, inflation=1.5, levels=levels, rotate=True, relaxation=0.5)
    state = filter.init(PROBLEM, KEY)
    after, info = filter.step(state, mf.Observation(np.full(6, np.nan), indices=INDICES), KEY)
    np.testing.assert_array_equal(after.ensemble, filter.forecast(state).ensemble)
    np.testing.assert_allclose(info.mean, 0.9 * state.ensemble.mean(0), atol=1e-14)


@pytest.mark.parametrize("taper", ["gaussian", "gaspari-cohn"])
def test_one_observation_has_the_tapers_footprint_round_the_ring(taper):
    flat = PROBLEM.replace(snapshots=np.outer([-1.0, 0, 1], np.ones(20)))
    _, info = analysis(mf.EnKF(members=3, localization=2.0, taper=taper), mf.Observation([2.0], indices=[1]), flat)
    distance = np.minimum(np.abs(np.arange(20) - 1), 21 - np.arange(20))
    np.testing.assert_allclose(
        info.mean,
        sum(TAPERS[taper].of_squared(jnp.asarray(d**2.0), 2.0) for d in (distance, 20 - distance)),
        atol=1e-12,
    )
    assert info.mean[19] == approx(np.exp(-0.5), abs=0.04)


def test_gaspari_cohn_has_its_published_values():
    np.testing.assert_allclose(
        gaspari_cohn(jnp.array([0, 1, 1.5, 2, 3]) ** 2, 1 / 1.82), [1, 5 / 24, 19 / 1152, 0, 0], atol=1e-14
    )


def test_a_gross_error_is_rejected_and_counted():
    wild, filter = np.where(np.arange(6) == 2, 50, VALUES), mf.EnKF(members=9, outlier_threshold=5.0)
    _, info = analysis(filter, mf.Observation(wild, indices=INDICES))
    _, masked = analysis(filter, mf.Observation(np.where(wild == 50, np.nan, wild), indices=INDICES))
    assert (info.used, info.missing, info.rejected) == (5, 0, 1)
    np.testing.assert_array_equal(info.mean, masked.mean)


def relax_to_prior_spread(analysis, forecast, fraction):
    return mf.stages.PriorSpread(fraction)(analysis, mf.stages.Context(forecast, None, KEY))


def test_neutral_settings_change_nothing():
    observation = mf.Observation(VALUES, indices=INDICES)
    plain = analysis(mf.EnKF(members=5), observation)[0].ensemble

    def neutral(zero):
        options = {"inflate": "analysis", "relaxation": zero, "hybrid": zero, "outlier_threshold": 1e9, "lag": 2}
        return analysis(mf.MFEnKF(members=5, levels=[], calibrate=True, **options), observation)[0].ensemble

    np.testing.assert_array_equal(neutral(0.0), plain)
    np.testing.assert_allclose(jax.jit(neutral)(0.0), plain, rtol=0, atol=4e-15)
    np.testing.assert_array_equal(inflate(plain, 1.0), plain)
    np.testing.assert_array_equal(relax_to_prior_spread(plain, 2 * plain, 0.0), plain)


@given(st.integers(0, 99), st.floats(0, 1))
def test_rotation_and_relaxation_keep_what_they_should(seed, fraction):
    before, after = jnp.asarray(np.random.default_rng(seed).normal(size=(2, 5, 3)))
    rotated = jax.jit(random_rotation, static_argnums=(1, 2))(jax.random.key(seed), 5, np.dtype(float)) @ after
    relaxed = relax_to_prior_spread(after, before, fraction)
    np.testing.assert_allclose([rotated.mean(0), relaxed.mean(0)], [after.mean(0)] * 2, atol=1e-12)
    np.testing.assert_allclose(covariance(rotated), covariance(after), atol=1e-12)
    np.testing.assert_allclose(relaxed.std(0), fraction * before.std(0) + (1 - fraction) * after.std(0))
    assert not np.allclose(rotated, after)


def test_adaptive_inflation_rescues_an_untuned_filter():
    problem = mf.presets.lorenz96(cycles=1500, spinup=300)
    fixed, adaptive = (mf.assimilate(mf.EnKF(members=28, adaptive=flag), problem, KEY) for flag in (False, True))
    assert adaptive.rmse < 0.3 and fixed.rmse > 1
    assert 0.8 < adaptive.spread_over_error < 1.25


def test_calibration_counts_the_climatological_part_of_a_hybrid():
    problem = mf.presets.lorenz96(cycles=400)
    options = {"members": 5, "localization": 3.0, "hybrid": 0.01, "update": "deterministic"}
    plain, calibrated = (mf.assimilate(mf.EnKF(**options, calibrate=flag), problem, KEY) for flag in (False, True))
    assert plain.spread_over_error < 0.6 and 0.8 < calibrated.spread_over_error < 1.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": 1}, "members must be a whole number of at least 2"),
        ({"inflation": -1}, "inflation must be above 0"),
        ({"update": "determinstic"}, "Did you mean 'deterministic'"),
        ({"neighbours": 5}, "needs a localization radius"),
        ({"noise_scale": 2}, 'only with noise="control"'),
        ({"levels": LEVEL}, "must be a list"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.MFEnKF(**{"members": 4} | options)


def test_a_copy_with_other_settings_keeps_the_rest_and_is_checked():
    level = mf.Level(mf.presets.lorenz96(cycles=2, spinup=0).model, project=np.eye(40), lift=np.eye(40), members=5)
    filter = mf.AnchoredEnKF(members=1, levels=[level], localization=3.0).replace(inflation=1.2)
    assert (filter.inflation, filter.localization, filter.levels[0].members) == (1.2, 3, 5)
    assert isinstance(filter, mf.AnchoredEnKF)
    with pytest.raises(mf.InputError, match="inflation"):
        filter.replace(inflation=-1)

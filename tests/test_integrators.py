import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmfenkf import InputError
from jaxmfenkf.integrators import ARK4, RK4
from jaxmfenkf.models import ODE

START = np.array([0.1, 0.4])


def logistic(y):
    return y * (1 - y)


def exact(time):
    return 1 / (1 + (1 / START - 1) * np.exp(-time))


def error(integrator, time=2.0):
    return np.abs(integrator.integrate(logistic, jnp.asarray(START), time) - exact(time)).max()


@pytest.mark.parametrize("method", [RK4, ARK4])
def test_fourth_order(method):
    assert np.log2(error(method(steps=40)) / error(method(steps=80))) == pytest.approx(4, abs=0.2)


def test_ark4_meets_its_tolerance_without_overdoing_it():
    for tolerance in (1e-5, 1e-9):
        assert 1e-4 * tolerance < error(ARK4(rtol=tolerance, atol=tolerance), 5.0) < tolerance


def test_ark4_starts_from_rest_and_stays_at_an_equilibrium():
    np.testing.assert_allclose(ARK4().integrate(lambda y: 1 - y, jnp.zeros(2), 1.0), 1 - np.exp(-1), atol=1e-6)
    np.testing.assert_array_equal(ARK4().integrate(logistic, jnp.zeros(2), 1.0), 0)


def test_a_finite_time_blow_up_ends_as_nan():
    assert np.isnan(ARK4().integrate(lambda y: y**2, jnp.ones(1), 2.0)).all()


def test_a_step_length_gives_the_same_steps_for_a_traced_duration():
    traced = jax.jit(lambda time: RK4(step=0.1).integrate(logistic, jnp.asarray(START), time))(0.7)
    np.testing.assert_allclose(traced, RK4(steps=7).integrate(logistic, jnp.asarray(START), 0.7), rtol=1e-14)


@pytest.mark.parametrize("integrator", [RK4(cfl=0.05), ARK4(rtol=1e-9, atol=1e-9)])
def test_self_stepping_differentiates_in_both_modes_under_vmap(integrator):
    def decay(rate):
        return integrator.integrate(lambda y: -rate * y, jnp.ones(1), 1.0, lambda y: (-rate * y, rate))[0]

    rates = jnp.array([0.5, 3.0])
    np.testing.assert_allclose(jax.vmap(jax.grad(decay))(rates), -np.exp(-rates), rtol=1e-5)
    np.testing.assert_allclose(jax.jvp(decay, (3.0,), (1.0,))[1], -np.exp(-3), rtol=1e-5)


@pytest.mark.parametrize("size", [1, 100_000])
def test_every_order_and_nesting_of_derivatives_whether_or_not_the_steps_are_kept(size):
    def decay(rate, start=1.0):
        integrator, y = RK4(cfl=0.05, max_steps=100), start * jnp.ones(size)
        return integrator.integrate(lambda y: -rate * y, y, 1.0, lambda y: (-rate * y, rate))[0]

    rates = jnp.array([0.5, 3.0])
    slopes = jax.grad(lambda rates, start: jax.vmap(decay, (0, None))(rates, start).sum(), (0, 1))(rates, 2.0)
    np.testing.assert_allclose(np.hstack(slopes), [*-2 * np.exp(-rates), np.exp(-rates).sum()], rtol=1e-5)
    for second in (jax.hessian(decay), jax.grad(jax.grad(decay)), jax.jacrev(jax.jacfwd(decay))):
        np.testing.assert_allclose(second(rates[0]), np.exp(-0.5), rtol=1e-5)


def test_a_derivative_goes_back_through_more_steps_than_are_kept_at_once():
    def decay(rate, duration):
        y = jnp.ones(2**21 // (8 * 32))
        return RK4(cfl=0.04, max_steps=200).integrate(lambda y: -rate * y, y, duration, lambda y: (-rate * y, rate))[0]

    rates = jnp.array([0.5, 1.28, 4.0])  # 13, 32 and 100 steps.
    slopes = jax.vmap(jax.grad(decay, (0, 1)), (0, None))(rates, 1.0)
    np.testing.assert_allclose(slopes, [-np.exp(-rates), -rates * np.exp(-rates)], rtol=1e-5)
    assert np.isnan(jax.grad(decay)(9.0, 1.0))


def test_a_derivative_that_runs_out_of_steps_is_nan_not_wrong():
    def decay(y):
        return RK4(cfl=0.01, max_steps=32).integrate(lambda y: -y, y, 1.0, lambda y: (-y, 1.0))

    assert decay(jnp.ones(())) == pytest.approx(np.exp(-1))
    assert np.isnan(jax.grad(decay)(1.0))


def test_rk4_without_a_step_asks_for_one():
    with pytest.raises(InputError, match=r"RK4\(step="):
        ODE(logistic, 2, integrator=RK4()).advance(START, 1.0)

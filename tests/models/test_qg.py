import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve
from support import reference_field

from jaxmfenkf import InputError
from jaxmfenkf.geometry.grid import interpolation_matrix
from jaxmfenkf.integrators import ARK4, RK4
from jaxmfenkf.models import DAY, QG, Sharded
from jaxmfenkf.models.qg import poisson
from jaxmfenkf.models.qg.layout import FlatLayout
from jaxmfenkf.models.qg.model import host_vorticity
from jaxmfenkf.models.qg.poisson import solve_poisson
from jaxmfenkf.models.qg.transfer import resample, restrict

# From the right-hand side in the authors' ODE Test Problems package, in float64. The last entry is the RMS.
POINTS = (np.array([1, 20, 64, 100, 90]) - 1, np.array([1, 8, 32, 50, 63]) - 1)
TENDENCY = [1.1704681767, 30.0259155054, 83.5529413975, 47.5534723359, 2.2331571771, 37.0907725975]
ONE_DAY = [0.04111988, 2.19579953, 0.72588656, -2.06675219, -0.08110805, 1.49663986]


def sampled(field):
    return [*np.asarray(field)[POINTS], np.sqrt(np.mean(field**2))]


@pytest.mark.parametrize("poisson", ["blocks", "matmul"])
def test_tendency_matches_the_authors(poisson):
    np.testing.assert_allclose(sampled(QG(poisson=poisson).tendency(reference_field())), TENDENCY, rtol=0, atol=1e-9)


@pytest.mark.parametrize("integrator", [None, ARK4()])
def test_one_day_matches_the_authors(integrator):
    forecast = QG(integrator=integrator).advance(reference_field(), DAY)
    np.testing.assert_allclose(sampled(forecast), ONE_DAY, rtol=0, atol=1e-4)


@pytest.mark.parametrize("poisson", ["blocks", "matmul"])
@pytest.mark.parametrize(("nx", "ny"), [(3, 3), (15, 31), (10, 22), (12, 36), (63, 127), (50, 31)])
def test_poisson_matches_a_sparse_solve(poisson, nx, ny):
    def second_difference(size, length):
        return sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)) * ((size + 1) / length) ** 2

    omega = np.random.default_rng(0).normal(size=(2, ny * nx))
    expected = spsolve(sparse.kronsum(second_difference(nx, 1), second_difference(ny, 2)).tocsc(), omega.T).T
    psi = QG(nx, ny, poisson=poisson).streamfunction(omega.reshape(2, ny, nx))
    np.testing.assert_allclose(psi.reshape(2, -1), expected, atol=1e-14)


@pytest.mark.parametrize("screening", [0, 1600])
def test_the_solve_by_even_rows_ignores_the_walls_as_its_transpose_must(screening):
    layout = FlatLayout(50, 31, screening=screening)
    omega = jnp.asarray(np.random.default_rng(0).normal(size=(layout.rows, 2, 51)))
    found, expected = (layout.unpack(solve_poisson(layout, omega, x), (2, 31, 50)) for x in ("blocks", "matmul"))
    assert poisson._halves(layout)
    np.testing.assert_allclose(found, expected, atol=1e-15)


def test_the_jacobian_conserves_energy_and_enstrophy():
    layout = FlatLayout(12, 19)
    psi = np.random.default_rng(0).normal(size=(3, 19, 12))
    a, b = layout.pack(jnp.asarray(psi)), layout.pack(jnp.asarray(host_vorticity(psi)))
    jacobian = jax.jit(lambda a, b: layout.embed(layout.jacobian(a, b), a))(a, b)
    for field in (a, b):
        assert np.abs(np.sum(field * jacobian, axis=(0, 2))).max() < 1e-14 * np.sum(np.abs(field * jacobian))


def test_second_order_in_space():
    def error(nx, ny):
        x, y = np.pi * np.arange(1, nx + 1)[None] / (nx + 1), 2 * np.pi * np.arange(1, ny + 1)[:, None] / (ny + 1)
        a, b = np.sin(x) * np.sin(y), np.sin(2 * x) * np.sin(y / 2)
        a_x, a_y = np.pi * np.cos(x) * np.sin(y), np.pi * np.sin(x) * np.cos(y)
        b_x, b_y = 2 * np.pi * np.cos(2 * x) * np.sin(y / 2), np.pi / 2 * np.sin(2 * x) * np.cos(y / 2)
        ka, kb = 2 * np.pi**2, 4.25 * np.pi**2
        exact = (
            (kb - ka) * (a_x * b_y - a_y * b_x) + (a_x + b_x + np.sin(y - np.pi)) / 0.1 - (ka**2 * a + kb**2 * b) / 10
        )
        return np.abs(host_vorticity(np.asarray(QG(nx, ny, 10.0, 0.1).tendency(a + b))) - exact).max()

    assert np.log2(error(23, 39) / error(47, 79)) == pytest.approx(2, abs=0.1)


def test_fourth_order_in_time():
    model, psi = QG(15, 31, integrator=RK4(steps=1)), reference_field(15, 31)

    def forecast(steps):
        state = psi
        for _ in range(steps):
            state = model.advance(state, DAY / steps)
        return state

    coarse, fine = (np.abs(forecast(steps) - forecast(256)).max() for steps in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.2)


def test_the_step_follows_the_flow_and_a_blow_up_is_nan():
    model, psi = QG(15, 31), reference_field(15, 31)
    assert np.isfinite(model.advance(12 * psi, 5 * DAY)).all()
    assert np.isfinite(model.advance(0 * psi, 100 * DAY)).all()
    assert np.isnan(model.advance(1e4 * psi, DAY)).all()
    assert not np.isfinite(QG(15, 31, integrator=RK4(steps=1)).advance(np.float64(1e200) * psi, DAY)).any()


def test_members_are_independent_in_groups_and_on_devices(monkeypatch):
    monkeypatch.setattr("jaxmfenkf.models.qg.model._CACHED_BYTES", 2 * 7 * 9 * 4)
    model = QG(7, 9, integrator=RK4(steps=2))
    psi = np.random.default_rng(0).normal(size=(3, 3, 9, 7)).astype(np.float32)
    alone = [model.advance(member, DAY) for member in psi.reshape(9, 9, 7)]
    for forecast in (model.advance(psi, DAY), jax.jit(lambda x: Sharded(model).advance(x, DAY))(psi)):
        assert forecast.dtype == np.float32
        np.testing.assert_allclose(forecast.reshape(9, 9, 7), alone, atol=1e-5)


def test_a_transposed_state_is_refused():
    with pytest.raises(InputError, match=r"\(\.\.\., 127, 63\), not \(63, 127\)"):
        QG().tendency(np.zeros((63, 127)))


def test_grid_transfers():
    fine = np.random.default_rng(0).normal(size=(15, 7))
    assert restrict(fine, (7, 3))[2, 1] == pytest.approx(np.sum(np.outer([1, 2, 1], [1, 2, 1]) * fine[4:7, 2:5]) / 16)
    np.testing.assert_allclose(resample(reference_field(15, 31), (40, 22)), reference_field(22, 40), atol=1e-12)
    wave = np.cos(4 * np.pi * np.arange(6) / 6) @ interpolation_matrix(6, 15, "periodic").T
    np.testing.assert_allclose(wave, np.cos(4 * np.pi * np.arange(15) / 15), atol=1e-12)
    for boundary in ("zero", "periodic", "open"):
        there_and_back = interpolation_matrix(11, 6, boundary) @ interpolation_matrix(6, 11, boundary)
        np.testing.assert_allclose(there_and_back, np.eye(6), atol=1e-12)


def test_the_reduced_gravity_model_follows_its_equation_written_with_dense_matrices():
    from jaxmfenkf.models.qg.reduced_gravity import ReducedGravityQG

    size, friction, h = 15, 1e-7, 1 / 16
    second = (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)) / h**2
    laplacian = np.kron(second, np.eye(size)) + np.kron(np.eye(size), second)
    helmholtz, psi = laplacian - 1600 * np.eye(size**2), 30 * np.random.default_rng(0).normal(size=(size, size))

    def along(axis, field):
        return (np.roll(field, -1, axis) - np.roll(field, 1, axis)) / (2 * h)

    a, b = (np.pad(x.reshape(size, size), 2) for x in (psi, helmholtz @ psi.ravel()))
    x, y = (functools.partial(along, axis) for axis in (1, 0))
    jacobian = (x(a) * y(b) - y(a) * x(b) + x(a * y(b)) - y(a * x(b)) + y(b * x(a)) - x(b * y(a))) / 3
    change = (-x(a) - 1e-5 * jacobian)[2:-2, 2:-2] - 2 * np.pi * np.sin(2 * np.pi * h * np.arange(1, 16))[:, None]
    change = change.ravel() - friction * laplacian @ laplacian @ laplacian @ psi.ravel()
    found = (ReducedGravityQG(size, friction).advance(psi, 1e-6) - psi) / 1e-6
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(helmholtz, change), atol=1e-6)

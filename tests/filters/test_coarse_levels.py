"""The anchored filter on a coarse grid: its analysis there, displacement, and the filter of a level alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from support import KEY, covariance, globe, still

import jaxmfenkf as mf
from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.levels.displacement import Displacement, large_scales, shifted_gap
from jaxmfenkf.levels.positions import placed_level


def level_between(fine, coarse, members=8, **options):
    return mf.grid_level(still(fine), coarse=still(coarse), members=members, **options)


def analysed(filter, grid, parts, observation, **options):
    problem = mf.Problem(still(grid), initial=np.concatenate([parts[0]] * 2), **options)
    return filter.analyse(filter.init(problem, KEY).with_parts(parts), observation, KEY)


@pytest.mark.parametrize(
    ("boundary", "sizes", "expected"),
    [("periodic", (12, 4), [0, 3, 6, 9]), ("zero", (11, 3), [2, 5, 8]), ("open", (13, 4), [0, 4, 8, 12])],
)
def test_a_coarse_node_is_placed_where_it_lies_on_the_fine_grid(boundary, sizes, expected):
    fine, coarse = (mf.Grid(size, boundary=boundary) for size in sizes)
    found = placed_level(level_between(fine, coarse), fine).nodes()[:, 0]
    np.testing.assert_allclose((found - np.array(expected) + 6) % 12 - 6, 0, atol=0.4)


def test_the_analysis_on_the_level_is_the_dense_one_with_the_taper_between_its_nodes():
    rng = np.random.default_rng(0)
    fine = mf.Grid(48, boundary="periodic")
    level = level_between(fine, mf.Grid(16, boundary="periodic"))
    lift = np.asarray(level.lift(np.eye(16))).T
    x, control, u = rng.normal(size=(1, 48)), rng.normal(size=(1, 16)), rng.normal(size=(8, 16))
    snapshots, seen, values = rng.normal(size=(9, 48)), np.array([1, 7, 8, 20, 44]), rng.normal(size=5)
    filter = mf.AnchoredEnKF(members=1, levels=[level], localization=3.0, hybrid=0.2, unresolved=False)
    observation = mf.Observation(values, indices=seen, error=0.5)
    state, info = analysed(filter, fine, [x, control, u], observation, snapshots=snapshots)

    def taper(a, b):
        return np.exp(-(((a[:, None] - b[None] + 24) % 48 - 24) ** 2) / 18)

    observed = u @ lift[seen].T
    between = covariance(u, observed) + 0.2 * covariance(level.project(snapshots), snapshots[:, seen])
    innovations = taper(seen, seen) * (covariance(observed) + 0.2 * covariance(snapshots[:, seen])) + 0.25 * np.eye(5)
    gain = taper(3 * np.arange(16), seen) * between @ np.linalg.inv(innovations)
    prior = x[0] + lift @ (u.mean(axis=0) - control[0])
    np.testing.assert_allclose(info.mean, prior + lift @ gain @ (values - prior[seen]), atol=1e-7)
    expected = u - u.mean(axis=0) - (observed - observed.mean(axis=0)) @ gain.T / 2
    np.testing.assert_allclose(state.ancillaries[0] - state.ancillaries[0].mean(axis=0)[None], expected, atol=1e-7)


def smooth(rng, count, shape, width=1.5):
    return 4 * ndimage.gaussian_filter(rng.normal(size=(count, *shape)), (0, *[width] * len(shape)), mode="wrap")


@pytest.mark.parametrize("options", [{}, {"update": "transform", "neighbours": 12}], ids=str)
def test_it_is_close_to_the_analysis_on_the_full_grid(options):
    rng = np.random.default_rng(1)
    fine = mf.Grid((24, 24), boundary="periodic")
    level = level_between(fine, mf.Grid((12, 12), boundary="periodic"), displacement=1.0)
    x = smooth(rng, 1, (24, 24))
    parts = [x, level.project(x), level.project(x) + 0.3 * smooth(rng, 8, (12, 12))]
    observation = mf.Observation(rng.normal(size=12), indices=np.arange(12) * 47, error=0.5)
    on_level, on_full = (
        analysed(
            mf.AnchoredEnKF(members=1, levels=[level], localization=4.0, analyse_on=where, **options),
            fine,
            parts,
            observation,
        )[1]
        for where in ("level", "full")
    )
    increment = on_full.mean - on_full.forecast_mean
    assert 0 < np.std(on_level.mean - on_full.mean) < 0.1 * np.std(increment)


def front(x, y, shift=0.0):
    """A wavy band, with edges too sharp for a coarse grid."""
    return np.tanh(5 * np.sin(2 * np.pi * (y + shift) / 48 + 0.5 * np.sin(2 * np.pi * x / 48)))


def grids_of(kind):
    if kind != "fields":
        return [mf.Grid((size, size), boundary=kind) for size in ((48, 12) if kind == "periodic" else (49, 13))]
    grids = []
    for step in (1, 4):
        x = np.arange(0, 49.0, step)
        land = np.where((x[None, None] < 9) & (x[None, :, None] < 9 + 8 * np.arange(2)[:, None, None]), np.nan, 0)
        coordinates = {"depth": ("depth", [0.0, 10], {"units": "m"}), "y": x, "x": x}
        grids.append(mf.Fields.from_xarray(xr.Dataset({"t": (("depth", "y", "x"), land)}, coordinates)))
    return grids


@pytest.mark.parametrize("kind", ["periodic", "open", "fields"])
def test_displacement_finds_the_small_scales_of_a_shifted_front(kind):
    fine, coarse = grids_of(kind)
    y, x = np.indices((48, 48) if kind == "periodic" else (49, 49))
    states = np.stack([front(x, y, shift) for shift in (0, -0.3, 0.3)])
    if kind == "fields":
        states = fine.gather({"t": np.stack([states, -states], axis=1)})
    level = level_between(fine, coarse, displacement=1.0)
    anomalies = states[1:] - states[1:].mean(axis=0)
    lifted = large_scales([level], 1, fine, jnp.asarray(anomalies))
    found = Displacement.about(jnp.asarray(states[0]), level.project(states[1:]), [level], 1, fine)(lifted)
    missing = anomalies - lifted
    assert np.var(missing - found) < 0.5 * np.var(missing)
    assert np.var(large_scales([level], 1, fine, found)) < 0.1 * np.var(found)


@pytest.mark.parametrize("wave", [0, 1, 4, 6])
def test_a_levels_own_shortest_waves_count_as_small_scales(wave):
    fine, coarse = grids_of("periodic")
    ripple = np.cos(2 * np.pi * wave * np.indices((1, 48, 48))[2] / 48)
    kept = large_scales([level_between(fine, coarse)], 1, fine, jnp.asarray(ripple))
    np.testing.assert_allclose(kept, (1 - np.sin(np.pi * wave / 12) ** 4) * ripple, atol=1e-9)


def test_a_slope_is_smooth_right_up_to_a_coast():
    _, grid = grids_of("fields")
    (planes,) = grid.planes()
    y, x = np.indices((13, 13))
    slope = planes.unpack(grid.gather({"t": np.stack([[2.0 + x - 3 * y] * 2])}))
    np.testing.assert_allclose(planes.smoothed(slope), slope, atol=1e-12)


def ripples(x, y, shift=0.0):
    return np.sin(2 * np.pi * (x + shift) / 8) * np.cos(2 * np.pi * (y - shift / 2) / 12)


@pytest.mark.parametrize("kind", ["periodic", "open", "fields"])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (280, 1e-9)])
def test_a_shifted_gap_is_what_the_level_misses_of_a_shifted_state(kind, offset, unit):
    """The level lacks a quadratic term. Neither the field's zero nor its unit matters, even at a coast."""
    grid, _ = grids_of(kind)
    y, x = np.indices((48, 48) if kind == "periodic" else (49, 49))

    def as_states(fields):
        return unit * (grid.gather({"t": np.stack([fields, fields], axis=1)}) if kind == "fields" else fields)

    fields = np.stack([ripples(x, y, shift) for shift in (0, -0.1, 0.1)])
    states = as_states(fields + offset)
    gaps = as_states(0.2 * fields**2)
    found = shifted_gap(grid, states[0], gaps[0], states[1:] - states[0])
    missed = gaps[1:] - gaps[0]
    assert np.var(missed - found) < 0.2 * np.var(missed)


def test_a_shifted_gap_is_bounded_however_poor_the_level_is():
    rng = np.random.default_rng(4)
    grid, _ = grids_of("periodic")
    control, gap, *anomalies = smooth(rng, 6, grid.shape)
    anomalies = np.stack(anomalies)
    assert np.std(shifted_gap(grid, control, 1e6 * gap, anomalies)) < 2 * np.std(anomalies)
    assert not np.any(shifted_gap(grid, 0 * control, gap, anomalies))


@pytest.mark.parametrize(("options", "share"), [({}, 1), ({"displace": "mean"}, 0)], ids=str)
@pytest.mark.parametrize("displacement", [0.5, 1.5])
def test_displaced_members_carry_their_shifted_gap_into_the_next_cycle(options, share, displacement):
    rng = np.random.default_rng(5)
    fine, coarse = mf.Grid(24, boundary="periodic"), mf.Grid(12, boundary="periodic")
    level = level_between(fine, coarse, displacement=displacement)
    x, control, spread = rng.normal(size=(1, 24)), rng.normal(size=(1, 12)), rng.normal(size=(8, 12))
    spread -= spread.mean(axis=0)
    vague = mf.Observation(np.zeros(2), indices=np.arange(2), error=1e9)
    filter = mf.AnchoredEnKF(members=1, levels=[level], localization=4.0, **options)
    (members,) = analysed(filter, fine, [x, control, control + spread], vague)[0].ancillaries

    gained = shifted_gap(coarse, control[0], (level.project(x) - control)[0], spread)
    assert np.std(gained) > 0.1
    expected = spread + share * min(displacement, 1) * gained
    np.testing.assert_allclose(members - members.mean(axis=0)[None], expected, atol=1e-7)


def test_the_coefficients_of_a_basis_are_no_grid_along_which_to_shift_a_gap():
    rng = np.random.default_rng(6)
    level = mf.Level(still(mf.Grid(8)), project=np.eye(8, 24), lift=np.eye(8, 24), members=4, displacement=1.0)
    forecasts = Ensembles.of_parts(rng.normal(size=shape) for shape in [(1, 24), (1, 8), (4, 8)])
    filter = mf.AnchoredEnKF(members=1, levels=[level])
    members = forecasts.ancillaries[0].copy()
    shifted = filter.variate.with_shifted_gaps(forecasts, filter.grids(mf.Grid(24)))
    np.testing.assert_array_equal(shifted.ancillaries[0], members)


def moving_front():
    """The truth is the first state, shifted. The members are shifted too."""
    y, x = np.indices((48, 48))
    fine, coarse = grids_of("periodic")
    truth = np.stack([front(x, y, 0.6)] * 4)
    observations = mf.observe(still(fine), truth, indices=np.arange(0, 48**2, 13), error=0.05)
    problem = mf.Problem(still(fine), observations, interval=1.0, initial=[front(x, y)] * 2, truth=truth)
    members = np.stack([front(x, y, shift) for shift in np.linspace(-0.8, 0.8, 8)])

    def rmse(displacement):
        level = level_between(fine, coarse, displacement=displacement)
        filter = mf.AnchoredEnKF(members=1, levels=[level], localization=12.0, unresolved=False)
        first = problem.initial[:1]
        state = filter.init(problem, KEY).with_parts([first, level.project(first), level.project(members)])
        return mf.assimilate(filter, problem, KEY, state=state, cycles=3).history.error[-1]

    return rmse


@pytest.mark.slow
def test_displacement_corrects_what_the_level_cannot_hold_has_a_gradient_and_at_zero_does_nothing():
    rmse = moving_front()
    assert rmse(0.0) == rmse(None)
    error, slope = jax.jit(jax.value_and_grad(rmse))(1.0)
    assert error < 0.7 * rmse(None)
    assert float(slope) == pytest.approx(float(rmse(1.0001) - rmse(0.9999)) / 2e-4, rel=1e-4)


def test_displacement_needs_a_structured_grid():
    mesh = mf.Mesh(np.random.default_rng(0).uniform(size=(6, 2)))
    level = mf.Level(still(3), project=np.eye(3, 6), lift=np.eye(3, 6), members=4, displacement=1.0)
    with pytest.raises(mf.InputError, match="structured grid"):
        mf.AnchoredEnKF(members=1, levels=[level]).init(mf.Problem(still(mesh), initial=np.eye(6)), KEY)


@pytest.mark.slow
def test_displacement_in_analyse_is_the_same_whole_and_in_tiles(cli, tmp_path):
    fine = globe(1, np.arange(0, 360, 10.0), np.arange(-60, 61, 10.0))
    coarse = globe(7, np.arange(0, 360, 30.0), np.arange(-60, 61, 30.0), seed=1)
    for name, states in {
        "x": fine,
        "control": coarse.isel(member=[0]),
        "u": 0.2 * coarse.isel(member=slice(1, 7)),
    }.items():
        states.assign({own: states[own].assign_attrs(fine[own].attrs) for own in states}).to_netcdf(f"{name}.nc")
    (tmp_path / "seen.csv").write_text("lon,lat,value\n40,5,0.5\n95,-20,-0.3\n")
    (tmp_path / "job.toml").write_text(
        'filter.localization = 4000\nobservations = [{ path = "seen.csv", field = "ssh", error = 0.5 }]\n'
        '[state]\nensemble = "x.nc"\nfields = ["temp", "ssh"]\n'
        'levels = [{ control = "control.nc", ancillary = "u.nc" }]\n'
    )
    displaced = ["--set", "state.levels.0.displacement=1"]
    means = {}
    ways = {
        "plain": [],
        "full": ["--set", "filter.analyse_on=full"],  # It needs no `kind`, as one member makes the filter anchored.
        "whole": displaced,
        "tiles": [*displaced, "--set", "state.tile=50"],
    }
    for name, words in ways.items():
        outcome = cli("analyse", "job.toml", *words, "--out", name)
        assert outcome.exit_code == 0, outcome.stderr
        means[name] = xr.load_dataset(f"{name}/analysis.nc")
    xr.testing.assert_allclose(means["whole"], means["tiles"], atol=1e-6)
    assert all(
        abs(means["whole"][name] - means["plain"][name]).max() > 1e-3 for name in means["whole"] if "incr" in name
    )


def test_a_level_alone_is_the_enkf_of_the_cheap_model():
    problem = mf.presets.lorenz96(cycles=8, spinup=0)
    problem = problem.replace(initial=problem.initial[:12])
    cheap = mf.models.lorenz96(forcing=7.0)
    level = mf.Level(cheap, project=np.eye(40), lift=np.eye(40), members=12)
    options = {"localization": 4.0, "inflation": 1.05, "update": "deterministic"}
    broken = problem.replace(model=mf.models.StepModel(lambda x, _: x * jnp.nan, cheap.grid))
    alone = mf.assimilate(mf.LevelEnKF(levels=[level], **options), broken, KEY)
    expected = mf.assimilate(mf.EnKF(members=12, **options), problem.replace(model=cheap), KEY)
    np.testing.assert_allclose(alone.mean, expected.mean, atol=1e-9)


def test_a_step_factor_runs_the_model_with_fewer_steps():
    def with_steps(count):
        return mf.models.ODE(lambda x: -x, 2, integrator=mf.integrators.RK4(steps=count))

    filter = mf.EnKF(members=2, step_factor=3)
    state = filter.forecast(filter.init(mf.Problem(with_steps(6), interval=2.0, initial=np.eye(2)), KEY))
    np.testing.assert_allclose(state.ensemble, with_steps(2).advance(np.eye(2), 2.0), rtol=1e-14)
    with pytest.raises(mf.InputError, match="with_longer_steps"):
        filter.init(mf.Problem(still(2), initial=np.eye(2)), KEY)


@pytest.mark.parametrize("size", [3.0, 1e30])
def test_a_forecast_that_blows_up_with_longer_steps_is_made_again_with_the_models_own(size):
    """The decay is faster for a larger state, and one step of RK4 bears a rate of about 2.8."""
    model = mf.models.ODE(lambda x: -x * jnp.minimum(jnp.abs(x), 9), 2, integrator=mf.integrators.RK4(steps=20))
    states = size * np.eye(2) + np.array([[0.0, 0.0], [0.0, 2.0]])
    level = mf.Level(model, project=np.eye(2), lift=np.eye(2), members=2, step_factor=20)
    filter = mf.MFEnKF(members=2, levels=[level], step_factor=20)
    state = filter.forecast(filter.init(mf.Problem(model, interval=1.0, initial=states), KEY))
    for ensemble in state.all.parts:
        np.testing.assert_allclose(ensemble, model.advance(states, 1.0), rtol=1e-12)


def test_in_a_batch_only_the_run_that_blows_up_takes_the_models_own_steps():
    def with_steps(count):
        return mf.models.ODE(lambda x: -x * jnp.abs(x), 2, integrator=mf.integrators.RK4(steps=count))

    filter = mf.EnKF(members=2, step_factor=20)
    state = filter.init(mf.Problem(with_steps(20), interval=1.0, initial=np.eye(2)), KEY)

    def forecast(ensemble):
        return filter.forecast(state.holding(state.all._replace(principal=ensemble))).ensemble

    calm, rough = np.eye(2), 9 * np.eye(2)
    expected = [with_steps(1).advance(calm, 1.0), with_steps(20).advance(rough, 1.0)]
    np.testing.assert_allclose(jax.vmap(forecast)(np.stack([calm, rough])), expected, rtol=1e-12)


@pytest.mark.parametrize("members", [3, 12])
def test_on_two_devices_the_full_member_runs_beside_its_level(members):
    def model(size):
        return mf.models.StepModel(lambda x, dt, rain: jnp.sin(x) + dt * rain, mf.Grid(size, boundary="periodic"))

    rng = np.random.default_rng(0)
    problem = mf.Problem(model(8), interval=1.0, initial=rng.normal(size=(12, 8)), inputs={"rain": [0.5]})
    forecasts = []
    for wrap in (lambda same: same, mf.models.Sharded):
        level = mf.grid_level(model(8), coarse=model(4), members=members)
        filter = mf.AnchoredEnKF(members=1, levels=[level.replace(model=wrap(level.model), pace=1.2)])
        forecasts.append(filter.forecast(filter.init(problem.replace(model=wrap(model(8))), KEY)).parts)
    for plain, divided in zip(*forecasts, strict=True):
        np.testing.assert_allclose(divided, plain, atol=1e-14)


def test_an_anchored_filters_full_run_is_made_again_even_if_it_blows_up_slowly():
    """One long step takes this decay's state to 1.375 times itself, which is short of a sudden blow-up."""
    model = mf.models.ODE(lambda x: -x, 2, integrator=mf.integrators.RK4(steps=20))
    level = mf.Level(model, project=np.eye(2), lift=np.eye(2), members=2)
    problem = mf.Problem(model, interval=3.0, initial=[[1.0, -1.0]] * 2)
    filter = mf.AnchoredEnKF(members=1, levels=[level], step_factor=20)
    state = filter.forecast(filter.init(problem, KEY))
    np.testing.assert_allclose(state.ensemble[0], np.exp(-3) * np.array([1, -1]), rtol=1e-3)

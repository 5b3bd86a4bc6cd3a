"""Named fields, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import KEY, covariance, globe, still

import jaxmfenkf as mf
from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.geometry.neighbours import nearest
from jaxmfenkf.stages.names import TAPERS


def predict(dataset, field, **points):
    fields = mf.Fields.from_xarray(dataset)
    record = mf.Observation(np.zeros(len(next(iter(points.values())))), field=field, points=points)
    return np.asarray(record.predict(fields.pack(dataset)[None], fields)[0])


def one_analysis(filter, fields, members, observations):
    problem = mf.Problem(still(fields), observations, interval=1, initial=members)
    return mf.assimilate(filter, problem, KEY, keep=["mean", "ensembles"])


def test_packing_leaves_out_land_and_comes_back_in_any_order_of_axes():
    states = globe(members=3)
    fields = mf.Fields.from_xarray(states)
    packed = fields.pack(states.isel(lat=slice(None, None, -1)).transpose("lon", ..., "member"))
    assert packed.shape == (3, int(states["temp"][0].count() + states["ssh"][0].count()))
    for name, values in fields.unpack(packed).items():
        np.testing.assert_array_equal(values, states[name])


def test_beside_a_coast_only_water_counts_and_land_is_counted():
    sea = xr.Dataset(
        {"t": (("lat", "lon"), [[10, np.nan, np.nan], [20, np.nan, np.nan]])}, {"lat": [0, 1], "lon": [0, 1, 2]}
    )
    assert predict(sea, "t", lon=[0.4], lat=[0.25]) == pytest.approx([12.5])
    fields = mf.Fields.from_xarray(sea)
    observations = mf.Observations([[1.0, 1, 1]], field="t", points={"lon": [0.4, 1.5, 9], "lat": [0.5, 0.5, 0.5]})
    history = one_analysis(mf.EnKF(members=2), fields, [[0.0, 1], [1, 0]], observations).history
    assert (history.used, history.masked, history.outside) == (1, 1, 1)


@pytest.mark.parametrize("west", [0, -180])
def test_interpolation_crosses_the_seam_and_the_pole_in_either_convention(west):
    lon, lat = west + np.arange(0, 360, 90.0), np.array([80.0, 60])
    dataset = xr.Dataset({"t": (("lat", "lon"), np.tile(lon % 360, (2, 1)))}, {"lon": lon, "lat": lat})
    found = predict(dataset, "t", lon=[-45, 315, 135, -225, 0, 0], lat=[70, 70, 70, 70, 90, 85])
    assert found == pytest.approx([135, 135, 135, 135, 90, 45])


@pytest.mark.parametrize("kind", ["curvilinear", "triangles", "scattered"])
def test_a_plane_is_interpolated_exactly_on_irregular_grids(kind):
    row, column = np.mgrid[:6, :7].astype(float)
    x, y = column + 0.3 * row + 0.02 * row * column, row - 0.2 * column
    dims, shaped = (("j", "i"), lambda a: a) if kind == "curvilinear" else (("node",), np.ravel)
    dataset = xr.Dataset({"h": (dims, shaped(2 * x - y))}, {"x": (dims, shaped(x)), "y": (dims, shaped(y))})
    if kind == "triangles":
        from scipy.spatial import Delaunay

        dataset["nv"] = (("three", "cell"), Delaunay(np.c_[x.ravel(), y.ravel()]).simplices.T + 1)
    assert predict(dataset, "h", x=[2.5, 4.1], y=[1.2, 2.9]) == pytest.approx([3.8, 5.3])


def test_depth_is_interpolated_on_uneven_levels():
    dataset = xr.Dataset(
        {"t": (("depth", "x"), [[20.0, 20], [10, 10], [4, np.nan]])}, {"depth": [5.0, 25, 100], "x": [0, 1]}
    )
    assert predict(dataset, "t", depth=[0, 10, 50], x=[0.5, 0.5, 0]) == pytest.approx([20, 17.5, 8])


@pytest.mark.parametrize("update", ["deterministic", "transform"])
@pytest.mark.parametrize("place", [(179.0, 10.0, 0.0), (20.0, 80.0, 50.0)])
def test_one_observation_moves_every_field_by_its_tapered_regression(update, place):
    states = globe(members=6, lon=np.arange(-161, 180, 20.0), lat=[-30.0, 10, 50, 80], land=False).roll(
        lon=1, roll_coords=True
    )
    states = states.assign_coords(lon=states["lon"] + (place[0] - 179) % 20)
    fields, (lon, lat, depth) = mf.Fields.from_xarray(states), place
    observations = mf.Observations(
        [[3.0]], field="temp", points={"lon": [lon - 360], "lat": [lat], "depth": [depth]}, error=0.5
    )
    filter = mf.EnKF(members=6, update=update, localization=2000, vertical_localization=40)
    mean = fields.unpack(one_analysis(filter, fields, states, observations).mean[0])
    seen = states["temp"].sel(lon=lon, lat=lat, depth=depth).values
    north, east = np.radians(states["lat"]), np.radians(states["lon"] - lon)
    cosine = np.sin(north) * np.sin(np.radians(lat)) + np.cos(north) * np.cos(np.radians(lat)) * np.cos(east)
    across = np.exp(-((6371 * np.arccos(cosine.clip(-1, 1)) / 2000) ** 2) / 2)
    for name, level in (("temp", states["depth"]), ("ssh", 0)):
        taper = (np.exp(-(((level - depth) / 40) ** 2) / 2) * across).values
        field, variance = states[name].values, seen.var(ddof=1)
        slope = covariance(seen[:, None], field.reshape(6, -1)).reshape(field.shape[1:])
        gain = taper * slope / ((variance if update == "deterministic" else taper * variance) + 0.25)
        np.testing.assert_allclose(mean[name], field.mean(axis=0) + gain * (3 - seen.mean()), atol=1e-7)


@pytest.mark.parametrize("taper", ["gaussian", "gaspari-cohn"])
@pytest.mark.parametrize("share", [0.05, 0.16, 0.27, 0.5, 3])
@pytest.mark.parametrize("closed", ["ring", "sphere"])
def test_a_taper_stays_positive_definite_on_closed_domains(taper, share, closed):
    grid = mf.Grid(60, boundary="periodic") if closed == "ring" else mf.Fields.from_xarray(globe(land=False)[["ssh"]])
    radius = jnp.asarray(share * grid.metric.half_period)
    matrix = Localization(radius, None, TAPERS[taper]).between(grid.metric, grid.nodes(), grid.nodes())
    assert np.linalg.eigvalsh(matrix).min() > -1e-6 and np.allclose(np.diag(matrix), 1)


@pytest.mark.parametrize(("count", "wanted"), [(900, 600), pytest.param(34_000, 150, marks=pytest.mark.slow)])
def test_the_search_by_cells_finds_what_comparing_all_pairs_does(count, wanted):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(0, 360, count + wanted), np.degrees(np.arcsin(rng.uniform(-1, 1, count + wanted)))
    fields = mf.Fields({"h": mf.Mesh(np.c_[lon, lat], names=["lon", "lat"])})
    places, locations, usable = fields.nodes()[:wanted], fields.nodes()[wanted:], rng.random(count) < 0.8
    reach = Localization(jnp.asarray(500.0), None, TAPERS["gaussian"]).reach(fields.metric, count, None)
    found = jax.jit(lambda: nearest(reach, places, locations, jnp.asarray(usable), [], 9, 1e9))()
    distances = np.where(usable[None], np.linalg.norm(places[:, None] - locations[None], axis=-1), np.inf)
    np.testing.assert_array_equal(np.sort(found), np.sort(np.argsort(distances)[:, :9]))


@pytest.mark.parametrize("inflate", ["forecast", "analysis"])
def test_bounds_hold_for_every_member_and_the_mean(inflate):
    fields = mf.Fields({"soil": mf.Grid(3), "store": ()}, bounds={"store": (0.0, None), "soil": (0, 1)})
    members = np.random.default_rng(0).uniform(0, 1, (8, 4))
    observations = mf.Observations([[3.0], [-9], [-5]], field="store", error=0.3)
    result = one_analysis(mf.EnKF(members=8, inflation=2, inflate=inflate), fields, members, observations)
    assert result.ensembles.min() == 0 == result.mean.min() and result.ensembles[..., :3].max() == 1 < result.mean[0, 3]


def draining(state, duration, *, time, rain, rate):
    return {"store": (1 - rate) * state["store"] + rain + time}


@pytest.mark.parametrize("kind", [mf.models.StepModel, mf.models.NumPyModel])
def test_a_model_gets_the_time_and_its_inputs(kind):
    model = kind(draining, mf.Fields({"store": ()}), parameters={"rate": 0.5})
    nothing = mf.Observations(np.full((3, 1), np.nan), field="store")
    problem = mf.Problem(model, nothing, interval=2, initial={"store": [3.0, 5]}, inputs={"rain": [1.0, 0, 4]})
    assert mf.assimilate(mf.EnKF(members=2), problem, KEY).mean[:, 0] == pytest.approx([3, 3.5, 9.75])


def test_a_program_gets_the_time_and_its_inputs():
    script = 'awk -v a="$3" -v b="$4" \'{ print $1 + a + b }\' "$1" > "$2"'
    command = ["sh", "-c", script, "-", "{input}", "{output}", "{time}", "{rain}"]
    model = mf.models.ProgramModel(command, 1, file_format="text")
    problem = mf.Problem(
        model, mf.Observations([[np.nan]] * 2), interval=2, initial=[[0.0], [2]], inputs={"rain": [1.0, 4]}
    )
    assert mf.assimilate(mf.EnKF(members=2), problem, KEY).mean[:, 0] == pytest.approx([2, 8])


def test_a_gradient_reaches_an_input_and_each_member_has_its_own_key():
    def filling(state, *, key, rain):
        return {"store": rain + 0 * state["store"], "luck": jax.random.normal(key)}

    model = mf.models.ODE(filling, mf.Fields({"store": (), "luck": ()}), integrator=mf.integrators.RK4(steps=1))
    nothing = mf.Observations(np.full((2, 1), np.nan), field="store")

    def last(rain):
        problem = mf.Problem(model, nothing, interval=3, initial=np.zeros((4, 2)), inputs={"rain": rain})
        result = mf.assimilate(mf.EnKF(members=4), problem, KEY, keep=["ensembles"])
        return result.ensembles[-1, 0, 0], result.ensembles[..., 1]

    slope, luck = jax.grad(last, has_aux=True)(jnp.ones(2))
    assert slope == pytest.approx([3, 3]) and len(np.unique([luck[0], luck[1] - luck[0]])) == 8


def test_pod_does_not_depend_on_units():
    states = globe(members=12)

    def fitted(scale):
        scaled = states.assign(ssh=scale * states["ssh"] + 7 * scale)
        fields = mf.Fields.from_xarray(scaled)
        model = mf.models.ODE(lambda state: jax.tree.map(jnp.negative, state), fields)
        level = mf.pod_level(model, scaled, rank=3, members=4)
        return fields.unpack(level.lift(level.project(fields.pack(scaled))))["temp"]

    np.testing.assert_allclose(fitted(1), fitted(1e4), atol=1e-8)


def test_a_grid_level_keeps_constants_between_different_coasts():
    fine, coarse = (
        mf.Fields.from_xarray(x) for x in (globe(), globe(lon=np.arange(10, 360, 60.0), lat=[-40.0, 0, 40]))
    )
    level = mf.grid_level(still(fine), coarse=still(coarse), members=4)
    np.testing.assert_allclose(level.project(np.full(fine.size, 7.0)), 7, atol=1e-5)
    np.testing.assert_allclose(level.lift(np.full(coarse.size, 7.0)), 7)


def test_a_mask_variable_marks_land():
    dataset = xr.Dataset({"zeta": ("x", [1.0, 3.5, 2]), "mask_rho": ("x", [1.0, 0, 1])})
    assert mf.Fields.from_xarray(dataset).pack(dataset).tolist() == [1, 2]
    assert mf.Fields.from_xarray(dataset, mask=[]).size == 3
    assert mf.Fields.from_xarray(dataset, mask="mask_rho").pack(dataset).tolist() == [1, 2]


def test_mistakes_are_named_with_their_fix():
    states = globe(members=2)
    fields, holed = mf.Fields.from_xarray(states), states.copy(deep=True)
    holed["ssh"][1, 0, 0] = np.nan

    def problem(field="ssh", lon=100.0, lat=10.0, model=still(fields), initial=states):  # noqa: B008
        return mf.Problem(
            model,
            mf.Observations([[1.0]], field=field, points={"lon": [lon], "lat": [lat]}),
            interval=1,
            initial=initial,
        )

    faults = {
        "Did you mean 'ssh'": lambda: problem(field="shh"),
        "Are lon and lat swapped": lambda: problem(lon=10.0, lat=100.0),
        "masks of ssh differ: state 1": lambda: problem(initial=holed),
        "takes 'rain'.*inputs=": lambda: problem(model=mf.models.StepModel(lambda x, duration, rain: x, fields)),
        "inputs must be a dict": lambda: mf.Problem(still(fields), initial=states, inputs=np.ones((3, 2))),
        "crossed.*Write them as": lambda: mf.Fields.from_xarray(states, bounds={"ssh": (1, 0)}),
    }
    for message, call in faults.items():
        with pytest.raises(mf.InputError, match=message):
            call()

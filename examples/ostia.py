"""Real sea-surface temperatures, observed at 200 places and scored everywhere else.

The data are the Met Office's OSTIA analysis (Crown copyright, Open Government Licence), from the package
iris-sample-data: pip install ".[data]". The model is damped persistence of the anomaly from the seasonal cycle.
"""

import iris_sample_data
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import jaxmfenkf as mf

FITTED, PLACES, ERROR = 36, 200, 0.3  # months, stations, kelvin


def load():
    sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")["surface_temperature"]
    return sst.reset_coords(drop=True).to_dataset(name="sst")


def step(state, duration, *, time, key, seasons, damping, shocks):
    """A month on. What persistence does not explain is a random mix of the shocks that it missed before."""
    month = jnp.round(time).astype(int) + FITTED - 1
    anomaly = damping * (state["sst"] - seasons[month % 12])
    shock = jnp.tensordot(jax.random.normal(key, (len(shocks),), shocks.dtype), shocks, 1)
    return {"sst": seasons[(month + 1) % 12] + anomaly + shock}


def fit(months):
    """The model for these months' grid, and states to start from: the last fitted month's season, with any anomaly."""
    fields = mf.Fields.from_xarray(months.isel(time=0))
    early = np.nan_to_num(months["sst"].values[:FITTED].astype(float))
    seasons = early.reshape(-1, 12, *early.shape[1:]).mean(axis=0)
    anomalies = early - np.tile(seasons, (FITTED // 12, 1, 1))
    damping = np.sum(anomalies[1:] * anomalies[:-1]) / np.sum(anomalies[:-1] ** 2)
    shocks = (anomalies[1:] - damping * anomalies[:-1]) / np.sqrt(FITTED - 1)
    model = mf.models.StepModel(step, fields, parameters={"seasons": seasons, "damping": damping, "shocks": shocks})
    return model, fields.pack({"sst": seasons[-1] + np.concatenate([anomalies, -anomalies])})


def make_model():
    return fit(load())[0]


def make_problem(seed=0):
    months = load()
    model, initial = fit(months)
    truth = model.grid.pack(months.isel(time=slice(FITTED - 1, None)))
    wet = months["sst"][0].stack(place=["latitude", "longitude"]).dropna("place")
    chosen = wet[np.random.default_rng(seed).choice(len(wet), PLACES, replace=False)]
    points = {name: chosen[name].values for name in ("longitude", "latitude")}
    observations = mf.observe(model, truth, field="sst", points=points, error=ERROR, seed=seed)
    return mf.Problem(model, observations, interval=1.0, initial=initial, snapshots=initial, truth=truth)


def coarse_level(problem, members=40):
    """The same model, fitted to means over 2 × 3 cells. Its coasts differ."""
    coarse = fit(load().coarsen(latitude=2, longitude=3).mean(keep_attrs=True))[0]
    return mf.grid_level(problem.model, coarse=coarse, members=members)


def unobserved_rmse(problem, estimates):
    locations = problem.observations.locations
    observed = np.take_along_axis(locations.nodes, locations.weights.argmax(axis=1)[:, None], axis=1)
    return float(np.sqrt(np.mean(np.delete(estimates - problem.truth[1:], observed, axis=1) ** 2)))


def main(seed=0):
    problem, key = make_problem(seed), jax.random.key(seed)
    seasons = problem.model.grid.pack({"sst": problem.model.parameters["seasons"]})
    scores = {"climatology": unobserved_rmse(problem, seasons[np.arange(problem.cycles) % 12])}
    filters = {
        "EnKF, 40 members": mf.EnKF(members=40, update="transform"),
        "EnKF, 10 members": mf.EnKF(members=10, update="transform"),
        "MFEnKF, 10 + 40 coarse": mf.MFEnKF(members=10, levels=[coarse_level(problem)], update="transform"),
    }
    for name, filter in filters.items():
        scores[name] = unobserved_rmse(problem, mf.assimilate(filter, problem, key).mean)
    for name, score in scores.items():
        print(f"{name}: {score:.3f} K")
    return scores


if __name__ == "__main__":
    main()

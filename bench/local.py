"""The local analysis against a k-d tree with numpy.linalg.eigh, and how it grows. All in float64."""

import jax
import numpy as np
from scipy.spatial import KDTree
from timing import in_new_process, row, side_by_side

import jaxmfenkf as mf

MEMBERS, ERROR, RADIUS, NEIGHBOURS, KEY = 40, 0.5, 12 / 3.64, 52, jax.random.key(0)


def job(side):
    """Members with a spread of 1, correlated over some points, and an observation at every third point each way."""
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(0)
    members = gaussian_filter(rng.normal(size=(MEMBERS + 1, side, side)), (0, 2, 2))
    indices = np.arange(side**2).reshape(side, side)[::3, ::3].ravel()
    members /= members.std()
    return members[1:], indices, members[0].ravel()[indices] + ERROR * rng.normal(size=len(indices))


def gaspari_cohn(distance):
    r = np.minimum(distance / (1.82 * RADIUS), 2)
    s = np.maximum(r, 1)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    return np.where(r <= 1, near, (2 - s) ** 4 * (2 * s**2 + 4 * s - 1) / (24 * s))


def baseline(members, indices, values):
    flat = members.reshape(MEMBERS, -1)
    mean, points = flat.mean(axis=0), np.argwhere(np.ones(members.shape[1:]))
    anomalies = np.ascontiguousarray((flat - mean).T)
    seen, innovations, analysis = anomalies[indices] / ERROR, (values - mean[indices]) / ERROR, np.empty_like(anomalies)
    distances, near = KDTree(points[indices]).query(points, NEIGHBOURS)
    roots = np.sqrt(gaspari_cohn(distances))
    for start in range(0, len(points), 64):
        own = slice(start, start + 64)
        local = seen[near[own]] * roots[own, :, None]
        eigenvalues, vectors = np.linalg.eigh(local.swapaxes(1, 2) @ local + (MEMBERS - 1) * np.eye(MEMBERS))
        x = anomalies[own, None] @ vectors
        pull = (innovations[near[own]] * roots[own])[:, None] @ local @ vectors
        spread = (x * np.sqrt((MEMBERS - 1) / eigenvalues)[:, None]) @ vectors.swapaxes(1, 2)
        analysis[own] = mean[own, None] + np.sum(x * pull / eigenvalues[:, None], axis=2) + spread[:, 0]
    return analysis.T.reshape(members.shape)


def unchanged(state, duration):
    return state


def filter_and_problem(members, grid=None, observations=None, **options):
    options = {"update": "transform", "localization": RADIUS, "neighbours": NEIGHBOURS} | options
    model = mf.models.StepModel(unchanged, grid or members.shape[1:])
    model = mf.models.Sharded(model) if jax.device_count() > 1 else model
    problem = mf.Problem(model, observations=observations, initial=members, interval=1)
    return mf.EnKF(members=MEMBERS, taper="gaspari-cohn", **options), problem


def ours(members, observation, grid=None, **options):
    jax.config.update("jax_enable_x64", True)
    filter, problem = filter_and_problem(members, grid, **options)
    state = filter.init(problem, KEY)
    return lambda: filter.analyse(state, observation, KEY)[0].ensemble


def on_grid(side, **options):
    members, indices, values = job(side)
    return ours(members, mf.Observation(values, indices=indices, error=ERROR), **options)


def on_sphere(count):
    """A mesh of random points, with the grid's density in radii, and observations at other random places."""
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    fields = mf.Fields({"h": mf.Mesh(np.c_[lon, lat], names=["lon", "lat"])})
    observation = mf.Observation(rng.normal(size=count // 9), indices=rng.choice(count, count // 9), error=ERROR)
    return ours(rng.normal(size=(MEMBERS, count)), observation, fields, localization=RADIUS * (5.1e8 / count) ** 0.5)


def moving(side):
    """A whole run of two cycles on the grid, with as many observations as there, at new random points in each."""
    jax.config.update("jax_enable_x64", True)
    rng, shape = np.random.default_rng(0), (2, side**2 // 9)
    observations = mf.Observations(rng.normal(size=shape), points=rng.uniform(0, side - 1, (*shape, 2)), error=ERROR)
    filter, problem = filter_and_problem(job(side)[0], observations=observations)
    return lambda: mf.assimilate(filter, problem, KEY).mean


def against_baseline(side):
    members, indices, values = job(side)
    return side_by_side({"ours": on_grid(side), "baseline": lambda: baseline(members, indices, values)}, repeats=3)


def alone(side):
    return side_by_side({"ours": on_grid(side)}, repeats=3)["ours"]


def growth(kind, sizes):
    tapered = {"update": "deterministic", "neighbours": None}
    make = {"grid": on_grid, "sphere": on_sphere, "moving": moving, "tapered": lambda side: on_grid(side, **tapered)}
    return list(side_by_side({size: make[kind](size) for size in sizes}, repeats=1).values())


def measure():
    for side in (96, 304):
        times = in_new_process("local", f"against_baseline({side})", one_core=True)
        detail = f"{1e6 * times['ours'] / side**2:.0f} µs a point against {1e6 * times['baseline'] / side**2:.0f}"
        ratio = times["baseline"] / times["ours"]
        yield row(f"Local analysis of {side}² points over NumPy's, one core", ratio, at_least=2.5, detail=detail)
    yield row("The same on all cores over one", times["ours"] / in_new_process("local", "alone(304)"), at_least=1.7)
    sides = (100, 316, 1000)
    for kind, sizes in {"grid": sides, "sphere": (10**4, 10**5, 10**6), "moving": sides}.items():
        small, middle, large = in_new_process("local", f"growth({kind!r}, {sizes})")
        detail = f"{middle / small:.1f}× from 10,000; {large:.0f} s"
        yield row(f"Local analysis, 1,000,000 points over 100,000, {kind}", large / middle, at_most=13, detail=detail)
    small, large = in_new_process("local", "growth('tapered', (67, 190))")
    yield row(
        "Tapered analysis of 4,096 observations over 529", large / small, detail=f"{large:.2f} s against {small:.2f}"
    )

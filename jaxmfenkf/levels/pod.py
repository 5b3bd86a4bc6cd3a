"""Proper orthogonal decomposition, and the level that is built on it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import ArrayLike, Float

from jaxmfenkf.core.errors import InputError, check_choice, check_count, check_states
from jaxmfenkf.core.numerics import as_leaf
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.levels.galerkin import galerkin
from jaxmfenkf.levels.inference import infer_operators
from jaxmfenkf.levels.level import Level, unforced
from jaxmfenkf.levels.maps import AffineMap
from jaxmfenkf.levels.regridding import volumes
from jaxmfenkf.models.augmented import Carrying
from jaxmfenkf.models.base import InnerProduct, Model


class POD(NamedTuple):
    """`modes` are the rows of Φᵀ and `duals` those of Φ* = ΦᵀM. `spectrum` holds every eigenvalue."""

    modes: Float[np.ndarray, "rank ..."]
    duals: Float[np.ndarray, "rank ..."]
    spectrum: Float[np.ndarray, " snapshots"]

    def project(self, states: Any) -> Float[np.ndarray, "count rank"]:
        return np.reshape(np.asarray(states, float), (len(states), -1)) @ self.duals.reshape(len(self.duals), -1).T

    def lift(self, coefficients: Float[np.ndarray, "count rank"]) -> Float[np.ndarray, "count ..."]:
        return np.tensordot(coefficients, self.modes, 1)


def check_rank(rank: int, snapshots: Any) -> None:
    check_count("rank", rank, 1)
    for limit, what in ((len(snapshots), "snapshots"), (snapshots[0].size, "state variables")):
        if rank > limit:
            raise InputError(f"rank = {rank} is above the number of {what}, {limit}. Lower the rank.")


def pod(snapshots: Float[ArrayLike, "count ..."], rank: int, inner_product: InnerProduct | None = None) -> POD:
    """The `rank` modes that best fit the snapshots, mean included, orthonormal in `inner_product` (x ↦ Mx).

    This is set-up work, done on the host in float64 whatever JAX's precision.
    """
    states = np.asarray(as_leaf(snapshots, "snapshots"), float)
    check_states("snapshots", states, states.shape[1:])
    check_rank(rank, states)
    weigh = inner_product or (lambda x: x)
    rows: Any = states.reshape(len(states), -1)
    # With more snapshots than variables, a triangular factor has the same second moments and is smaller.
    rows = np.linalg.qr(rows, mode="r") if len(rows) > rows.shape[1] else rows
    weighted = np.reshape(weigh(rows.reshape(-1, *states.shape[1:])), rows.shape)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(rows @ weighted.T))
    if values[rank - 1] <= 1e-14 * values[0]:
        independent = np.sum(values > 1e-14 * values[0])
        raise InputError(f"rank = {rank}, but the snapshots span only {independent} directions. Lower the rank.")
    mixing = vectors[:, :rank].T / np.sqrt(values[:rank, None])
    mixing *= np.sign(np.take_along_axis(mixing, np.abs(mixing).argmax(axis=1)[:, None], axis=1))
    modes, duals = mixing @ rows, mixing @ weighted
    # The Gram matrix squares the condition number; one Cholesky pass restores orthonormality.
    factor = np.linalg.cholesky(modes @ duals.T)
    modes, duals = (scipy.linalg.solve_triangular(factor, x, lower=True) for x in (modes, duals))
    shape = (rank, *states.shape[1:])
    return POD(modes.reshape(shape), duals.reshape(shape), np.maximum(values, 0) / len(states))


def pod_level(
    model: Model,
    snapshots: Float[ArrayLike, "count ..."],
    *,
    rank: int,
    members: int,
    inflation: ArrayLike = 1.0,
    inner_product: str | InnerProduct | None = None,
    method: str = "galerkin",
    interval: float | None = None,
) -> Level:
    """A quadratic reduced model of `model` on the leading POD modes of `snapshots`.

    With `Fields`, the modes are those of the departures from the snapshots' mean, with each field scaled by its own
    spread and each value weighted by its area, so that units do not matter.

    Args:
        snapshots: states of the model, (count, *shape).
        rank: how many modes to keep.
        members, inflation: of its ancillary ensemble.
        inner_product: a name that the model knows, or a function x ↦ Mx over a stack of NumPy states.
        method: "galerkin" projects the model's `tendency`, exactly, if that is quadratic.
            "inference" fits the operators to forecasts of the snapshots, for any model.
        interval: the length of those forecasts, usually the time between observations.
    """
    if snapshots is None:
        raise InputError("A POD level needs snapshots: states of the model that span its usual behaviour.")
    check_choice("method", method, ["galerkin", "inference"])
    check_count("A level's members", members, 2)
    states = np.asarray(model.grid.as_states(snapshots, "snapshots"))
    check_states("snapshots", states, model.shape)
    if isinstance(model, Carrying) and (method == "galerkin" or isinstance(model.grid.own, Fields)):
        states, model = np.asarray(model.split(states)[0]), model.model  # type: ignore[arg-type]
    named = isinstance(model.grid, Fields)
    origin = states.mean(axis=0, dtype=float) if named else np.zeros(model.shape)
    centred = states - origin if named else states
    if isinstance(model.grid, Fields) and inner_product is None:
        inner_product = _balanced(model.grid, centred)
    basis = pod(centred, rank, inner_product if callable(inner_product) else model.inner_product(inner_product))
    if method == "galerkin":
        reduced = galerkin(model, basis.modes, basis.duals, origin, basis.project(centred))
    elif interval is None:
        raise InputError('method="inference" needs `interval`, the length of the forecasts that it fits.')
    else:
        after = np.asarray(unforced(model, states, interval, "A POD level")) - origin  # type: ignore[arg-type]
        reduced = infer_operators(basis.project(centred), basis.project(after), interval)
    level = Level(reduced, project=basis.duals, lift=basis.modes, members=members, inflation=inflation)
    if not named:
        return level
    centre, zero = as_leaf(origin), as_leaf(0.0)
    project = AffineMap(model.shape, (rank,), level.project, centre, zero)
    return level.replace(project=project, lift=AffineMap((rank,), model.shape, level.lift, zero, centre))


def _balanced(fields: Fields, anomalies: Float[np.ndarray, "count state"]) -> InnerProduct:
    """Each field counts alike, whatever its units and size, and within it each value by its area and thickness."""
    weights = []
    for name, layout in fields.domain.layouts.items():
        shares = volumes(layout)
        variance = shares @ np.mean(anomalies[:, fields.domain.slices[name]] ** 2, axis=0)
        weights.append(shares / variance if variance > 0 else 0 * shares)
    joined = np.concatenate(weights)
    return lambda states: states * joined

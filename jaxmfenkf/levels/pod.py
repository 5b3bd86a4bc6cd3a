"""Proper orthogonal decomposition, and the level that is built on it."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, ArrayLike, Float

from jaxmfenkf.core.errors import InputError, check_choice, check_count, check_states
from jaxmfenkf.core.numerics import as_leaf
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.levels.level import Level, unforced
from jaxmfenkf.levels.maps import AffineMap
from jaxmfenkf.levels.operators import galerkin, infer_operators
from jaxmfenkf.levels.regridding import volumes
from jaxmfenkf.models.augmented import WithParameters
from jaxmfenkf.models.base import InnerProduct, Model


class POD(NamedTuple):
    """`modes` are the rows of Φᵀ and `duals` those of Φ* = ΦᵀM. `spectrum` holds every eigenvalue."""

    modes: Float[np.ndarray, "rank ..."]
    duals: Float[np.ndarray, "rank ..."]
    spectrum: Float[np.ndarray, " snapshots"]

    def project(self, states: Float[ArrayLike, "count ..."]) -> Float[np.ndarray, "count rank"]:
        duals = self.duals.reshape(len(self.duals), -1)
        return np.asarray(states, float).reshape(-1, duals.shape[1]) @ duals.T

    def lift(self, coefficients: Float[np.ndarray, "count rank"]) -> Float[np.ndarray, "count ..."]:
        return np.tensordot(coefficients, self.modes, 1)


def check_rank(rank: int, snapshots: Float[Array | np.ndarray, "count ..."]) -> None:
    check_count("rank", rank, 1)
    for what, limit in {"snapshots": len(snapshots), "state variables": snapshots[0].size}.items():
        if rank > limit:
            raise InputError(f"rank = {rank} is above the number of {what}, {limit}. Lower the rank.")


def pod(snapshots: Float[ArrayLike, "count ..."], rank: int, inner_product: InnerProduct | None = None) -> POD:
    """The modes that best fit some states, mean included. It is set-up work, done on the host in float64.

    Args:
        snapshots: (count, *shape).
        rank: how many modes to keep.
        inner_product: the function x ↦ Mx over a stack of states. The modes are orthonormal in M, by default I.
    """
    states = np.asarray(as_leaf(snapshots, "snapshots"), float)
    shape = states.shape[1:]
    check_states("snapshots", states, shape)
    check_rank(rank, states)
    rows = states.reshape(len(states), -1)
    if len(rows) > rows.shape[1]:  # A triangular factor has the same second moments, and is smaller.
        rows = np.asarray(np.linalg.qr(rows, mode="r"))
    weighted = rows
    if inner_product is not None:
        weighted = np.reshape(inner_product(rows.reshape(-1, *shape)), rows.shape)

    values, vectors = np.linalg.eigh(rows @ weighted.T)
    values = values[::-1]
    vectors = vectors[:, ::-1]
    independent = np.sum(values > 1e-14 * values[0])
    if rank > independent:
        raise InputError(f"rank = {rank}, but the snapshots span only {independent} directions. Lower the rank.")
    mixing = vectors[:, :rank].T / np.sqrt(values[:rank, None])
    largest = np.take_along_axis(mixing, np.abs(mixing).argmax(axis=1)[:, None], axis=1)
    mixing *= np.sign(largest)  # So that each mode has the same sign on every machine.
    modes = mixing @ rows
    duals = mixing @ weighted

    # The Gram matrix squares the condition number; one Cholesky pass restores orthonormality.
    factor = np.linalg.cholesky(modes @ duals.T)
    modes = scipy.linalg.solve_triangular(factor, modes, lower=True)
    duals = scipy.linalg.solve_triangular(factor, duals, lower=True)
    return POD(modes.reshape(rank, *shape), duals.reshape(rank, *shape), np.maximum(values, 0) / len(states))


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
        model: the one above this level.
        snapshots: (count, *shape), states of that model.
        rank: how many modes to keep.
        members: the size of its ancillary ensemble.
        inflation: multiplies that ensemble's anomalies.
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
    if isinstance(model, WithParameters) and (method == "galerkin" or isinstance(model.grid.own, Fields)):
        model = model.model
        states = states[:, : model.grid.size].reshape(-1, *model.shape)

    origin = np.zeros(model.shape)
    centred = states
    if isinstance(model.grid, Fields):
        origin = states.mean(axis=0, dtype=float)
        centred = states - origin
        inner_product = inner_product or _balanced(model.grid, centred)
    basis = pod(centred, rank, inner_product if callable(inner_product) else model.inner_product(inner_product))

    if method == "galerkin":
        reduced = galerkin(model, basis.modes, basis.duals, origin, basis.project(centred))
    elif interval is None:
        raise InputError('method="inference" needs `interval`, the length of the forecasts that it fits.')
    else:
        after = np.asarray(unforced(model, states, interval, "A POD level")) - origin
        reduced = infer_operators(basis.project(centred), basis.project(after), interval)

    level = Level(reduced, project=basis.duals, lift=basis.modes, members=members, inflation=inflation)
    if not isinstance(model.grid, Fields):
        return level
    project = AffineMap(model.shape, (rank,), level.project, before=as_leaf(origin), after=as_leaf(0.0))
    lift = AffineMap((rank,), model.shape, level.lift, before=as_leaf(0.0), after=as_leaf(origin))
    return level.replace(project=project, lift=lift)


def _balanced(fields: Fields, anomalies: Float[np.ndarray, "count state"]) -> InnerProduct:
    """Each field counts alike, whatever its units and size, and within it each value by its area and thickness."""
    weights = []
    for name, layout in fields.domain.layouts.items():
        fractions = volumes(layout)
        variance = fractions @ np.mean(anomalies[:, fields.domain.slices[name]] ** 2, axis=0)
        weights.append(fractions / variance if variance > 0 else 0 * fractions)
    joined = np.concatenate(weights)
    return lambda states: states * joined

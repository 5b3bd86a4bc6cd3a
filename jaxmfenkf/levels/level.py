"""A level of fidelity: a cheaper model, and its maps to and from the model above it."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxmfenkf.core.errors import InputError, check_count, check_range, is_traced
from jaxmfenkf.core.numerics import Ensemble, Frozen, as_leaf, as_pytree, flatten
from jaxmfenkf.core.stages import Option, as_option
from jaxmfenkf.levels.maps import FunctionMap, MatrixMap, StateMap
from jaxmfenkf.models.base import Model, stepped
from jaxmfenkf.stages.names import check_inflation


class Level(Frozen):
    """A cheaper model, tied to the one above it.

    Args:
        model: the cheaper one.
        project: maps one state of the model above to a state of `model`. It may be nonlinear.
        lift: maps back. `project(lift(u))` should be `u`. With `Fields`, both work on packed states.
        members: the size of this level's ancillary ensemble.
        inflation: multiplies that ensemble's anomalies. It may be all that a filter's may.
        beside: in a list of levels, tie this one to the full model even if it could nest in the one before it.
        displacement: give its anomalies the small scales that they lack, by shifting those of the full model's forecast
            as they shift the large ones. This is the factor on that shift: try 1 to 1.5 for a flow with fronts.
        step_factor: run its model with time steps this many times as long.
        pace: run its model for this many times the length of each forecast. Coarse finite differences move waves and
            eddies too slowly, and 1.1 to 1.2 makes up for that. The bias cancels, since the control is run alike.

    Linear maps may be given as arrays, which is faster: `lift` holds the fine state of each coarse variable,
    (coarse size, *fine shape), and `project` has the same shape, each row's dot product giving that variable.
    """

    model: Model
    project: StateMap
    lift: StateMap
    members: int = eqx.field(static=True)
    inflation: Option
    beside: bool = eqx.field(static=True, default=False)
    displacement: Scalar | None = None
    step_factor: float | None = eqx.field(static=True, default=None)
    pace: Scalar | None = None

    def __init__(
        self,
        model: Model,
        *,
        project: Callable | ArrayLike,
        lift: Callable | ArrayLike,
        members: int,
        inflation: Option | ArrayLike = 1.0,
        beside: bool = False,
        displacement: ArrayLike | None = None,
        step_factor: float | None = None,
        pace: ArrayLike | None = None,
    ):
        if not isinstance(model, Model):
            raise InputError(
                f"A level's model must be a Model, not {type(model).__name__}. Wrap a function in StepModel."
            )
        check_count("A level's members", members, 2)
        self.model = model
        self.members = int(members)
        self.inflation = as_option(inflation)
        check_inflation("A level's inflation", self.inflation)
        self.beside = bool(beside)
        check_range("displacement", displacement, 0, closed=True)
        self.displacement = as_leaf(displacement, "displacement")
        check_range("step_factor", step_factor, 0)
        stepped(model, step_factor)
        self.step_factor = step_factor
        check_range("pace", pace, 0)
        self.pace = as_leaf(pace, "pace")
        if isinstance(project, StateMap) and isinstance(lift, StateMap):
            self.project, self.lift = project, lift
        elif callable(project) and callable(lift):
            self.project, self.lift = _function_maps(project, lift, model.shape)
        elif callable(project) or callable(lift):
            raise InputError("Give a level's project and lift both as functions, or both as arrays.")
        else:
            self.project, self.lift = _matrix_maps(as_leaf(project, "project"), as_leaf(lift, "lift"), model.shape)

    def replace(self, **changes: object) -> "Level":
        """A checked copy.

        Args:
            **changes: other values of the level's arguments.
        """
        return Level(**(vars(self) | changes))  # type: ignore[arg-type]

    def __repr__(self) -> str:
        shapes = " → ".join("×".join(map(str, shape)) for shape in (self.project.source, self.model.shape))
        names = ("members", "inflation", "displacement", "step_factor", "pace")
        options = {name: getattr(self, name) for name in names}
        shown = ", ".join(f"{name}={value}" for name, value in options.items() if value is not None)
        return f"Level({type(self.model).__name__} {shapes}, {shown})"


def _function_maps(project: Callable, lift: Callable, coarse: tuple[int, ...]) -> tuple[StateMap, StateMap]:
    fine = eqx.filter_eval_shape(lift, jax.ShapeDtypeStruct(coarse, jnp.result_type(float)))
    back = eqx.filter_eval_shape(project, fine).shape
    if back != coarse:
        raise InputError(f"project returned shape {back}, but the level's model has states of shape {coarse}.")
    return FunctionMap(fine.shape, coarse, as_pytree(project)), FunctionMap(coarse, fine.shape, as_pytree(lift))


def _matrix_maps(project: Array, lift: Array, coarse: tuple[int, ...]) -> tuple[StateMap, StateMap]:
    size = math.prod(coarse)
    if project.shape != lift.shape or lift.ndim < 2 or len(lift) != size:
        raise InputError(
            f"As arrays, project and lift must both have shape ({size}, *fine shape), "
            f"not {project.shape} and {lift.shape}."
        )
    fine = lift.shape[1:]
    down = flatten(project).T.copy()
    up = flatten(lift)
    if not is_traced((up, down)) and not _undoes(np.asarray(up), np.asarray(down)):
        raise InputError("project does not undo lift. With an orthonormal basis, pass that basis as both.")
    return MatrixMap(fine, coarse, down), MatrixMap(coarse, fine, up)


def _undoes(up: Float[np.ndarray, "coarse fine"], down: Float[np.ndarray, "fine coarse"]) -> bool:
    """Judged beside the size of each product's terms, so that the variables' units do not matter."""
    miss = np.abs(up @ down - np.eye(len(up)))
    return bool(np.all(miss <= 1e-3) or np.all(miss <= np.maximum(1e-3, 1e-6 * np.abs(up) @ np.abs(down))))


def unforced(model: Model, states: Float[ArrayLike, "count ..."], interval: float, purpose: str) -> Ensemble:
    """Forecasts of snapshots, to which a level is fitted. A snapshot has no time, and so no inputs."""
    for name, required in model.needs.items():
        if required and name != "key":
            raise InputError(
                f"{purpose} is fitted to forecasts of snapshots, for which the model's {name!r} is not known. "
                "Use a grid level, or a Level with a reduced model of your own that takes it too."
            )
    if "key" not in model.needs:
        return model.drive(states, interval, {})
    return model.drive(states, interval, {"key": jax.random.split(jax.random.key(0), np.shape(states)[0])})

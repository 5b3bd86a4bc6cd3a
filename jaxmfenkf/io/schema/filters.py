"""The sections for a filter and its levels."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from jaxmfenkf.io.schema.section import (
    OFF,
    Code,
    Count,
    Displacement,
    InflationValue,
    KindName,
    Members,
    Positive,
    RelaxationValue,
    Section,
    TaperName,
    UpdateName,
)


class LevelConfig(Section):
    """A cheaper model in JAX. With `analyse` and `cycle`, levels are named in `[state]` or `[model]` instead.

    Attributes:
        kind: a reduced-order model, a coarser grid, a saved level, your own, or a learned one.
        members: the size of its independent ensemble.
        inflation: the inflation of that ensemble.
        rank: the number of modes.
        inner_product: the inner product of the modes, which for the QG model is `"vorticity"`, `"energy"` or
            `"euclidean"`.
        method: how the reduced equations are found.
        coarsen: the ratio of the grid spacings, which need not be whole.
        cfl: each step times the flow's fastest rate, if the model chooses its steps.
        path: a file that `save_level` wrote.
        factory: a `"module:function"` that takes the problem and returns a `Level`.
        cycles: how many cycles the pilot ensemble runs.
        pilot: keys of `[filter]` for it. By default it is a deterministic EnKF of 4 members, with an inflation of 1.05.
        learned: adds a trained correction.
        beside: ties it to the full model, and not to the level before it.
        displacement: the factor on the small scales that its anomalies get. Try 1 to 1.5.
        step_factor: makes this level's time steps so many times as long.
        pace: runs this level for so many times the length of each forecast. Try 1.1 for coarse finite differences.
    """

    kind: Literal["pod", "grid", "file", "custom", "emulator"] = "pod"
    members: Members = 40
    inflation: InflationValue = 1.1
    rank: Count = 50
    inner_product: str | None = None
    method: Literal["galerkin", "inference"] = "galerkin"
    coarsen: Annotated[float, Field(gt=1)] = 2.0
    cfl: Annotated[Positive | None, OFF] = None
    path: str | None = None
    factory: Code | None = None
    cycles: Count = 100
    pilot: dict[str, Any] = {}
    learned: bool = False
    beside: Annotated[bool | None, OFF] = None
    displacement: Displacement = None
    step_factor: Annotated[Positive | None, OFF] = None
    pace: Annotated[Positive | None, OFF] = None

    only_for: ClassVar = dict.fromkeys(("rank", "inner_product", "method"), ("pod",)) | {
        "coarsen": ("grid",),
        "cfl": ("grid",),
        "path": ("file",),
        "cycles": ("emulator",),
        "pilot": ("emulator",),
        "factory": ("custom",),
    }

    @model_validator(mode="after")
    def _require_source(self) -> Self:
        for name in ("path", "factory"):
            if self.applies(name) and getattr(self, name) is None:
                raise ValueError(f'{name} is missing, and kind "{self.kind}" needs it.')
        return self


class FilterConfig(Section):
    """The filter. `kind`, `update`, `taper`, `inflation` and `relaxation` also take your own, as `"module:name"`.

    Attributes:
        kind: the kind of filter.
        update: how the anomalies are updated.
        members: the members of the full model. Only an anchored filter or an EnOI can have 1.
        inflation: a factor on the anomalies, or a table by field. In Python the default is 1.
        inflate: which ensemble is inflated.
        localization: the distance at which the taper is about exp(−½): kilometres on the sphere, and spacings on a
            `Grid`.
        first_localization: a shorter distance for the first cycle, which grows to `localization` in 20 cycles.
        taper: the shape of the localization.
        rotate: mixes the members at random after each analysis.
        adaptive: learns the inflation, or with `"local"` one for each variable. `"recovery"` adds to it only while the
            filter has lost the state.
        vertical_localization: a radius in the units of the vertical coordinate.
        inflation_cap: inflation gives back at most this share of the spread that the analysis took.
        relaxation: how far, from 0 to 1, the analysis's anomalies go back toward the forecast's.
        relax_to: what is relaxed, by default the spread.
        outlier_threshold: rejects values that are this many standard deviations from the forecast.
        lag: the lag of the smoother, in cycles.
        calibrate: scales the reported uncertainty to fit the innovations.
        hybrid: the multiple of the snapshots' covariance to add.
        neighbours: how many observations each local analysis takes.
        patch: the side of the patch that shares one local analysis.
        gain_weight: the weight of the control variate.
        noise: the paper's two ways to perturb the observations.
        noise_scale: the size of the ancillary's perturbations, with `noise = "control"`.
        recentre: what the ancillary ensemble is centred on.
        step_factor: makes the model's time steps so many times as long.
        conserve: keeps the horizontal mean of each layer of a `Grid`, for a model that conserves it.
        unresolved: gives an error to what the level cannot hold. It is on by default.
        analyse_on: the grid on which a coarse level is localized, by default its own.
        displace: what a level's `displacement` applies to, by default all members.
        rerun: the share of the small scales that comes from a second run of the full model. Try 0.5 to 1.
        iterations: the most steps in a cycle, by default 10.
        tolerance: the step at which they stop, by default 0.01.
        levels: the cheaper models, from fine to coarse. By default there is one, with its own defaults.
        parameters: the arguments of your own kind.
    """

    kind: KindName = "mfenkf"
    update: UpdateName = "perturbed"
    members: Annotated[int, Field(ge=1, le=10**6)] = 4
    inflation: InflationValue = 1.1
    inflate: Literal["forecast", "analysis"] = "forecast"
    localization: Annotated[Positive | None, OFF] = None
    first_localization: Annotated[Positive | None, OFF] = None
    taper: TaperName = "gaussian"
    rotate: bool = False
    adaptive: bool | Literal["local", "recovery"] = False
    vertical_localization: Annotated[Positive | None, OFF] = None
    inflation_cap: Annotated[Annotated[float, Field(ge=0, le=1)] | None, OFF] = None
    relaxation: RelaxationValue = None
    relax_to: Literal["spread", "perturbations"] | None = None
    outlier_threshold: Annotated[Positive | None, OFF] = None
    lag: Annotated[int, Field(ge=0)] = 0
    calibrate: bool = False
    hybrid: Annotated[Annotated[float, Field(ge=0)] | None, OFF] = None
    neighbours: Annotated[Count | None, OFF] = None
    patch: Count = 1
    gain_weight: Annotated[float, Field(gt=0, le=1)] = 0.5
    noise: Literal["total", "control"] = "total"
    noise_scale: Positive = 1.0
    recentre: Literal["total", "control"] = "total"
    step_factor: Annotated[Positive | None, OFF] = None
    conserve: Annotated[bool | None, OFF] = None
    unresolved: bool | None = None
    analyse_on: Literal["level", "full"] | None = None
    displace: Literal["members", "mean"] | None = None
    rerun: Annotated[Annotated[float, Field(ge=0, le=1)] | None, OFF] = None
    iterations: Count | None = None
    tolerance: Annotated[float, Field(ge=0)] | None = None
    levels: list[LevelConfig] = Field(default_factory=lambda: [LevelConfig()])
    parameters: dict[str, Any] | None = None

    only_for: ClassVar = (
        dict.fromkeys(("hybrid", "neighbours", "patch"), ("enkf", "mfenkf", "anchored", "level", "enoi"))
        | dict.fromkeys(("gain_weight", "noise", "noise_scale", "recentre"), ("mfenkf",))
        | dict.fromkeys(("iterations", "tolerance"), ("ienks",))
        | dict.fromkeys(("unresolved", "analyse_on", "displace"), ("anchored", "level"))
        | {"rerun": ("anchored",)}
        | {"levels": ("mfenkf", "mlenkf", "anchored", "level")}
    )

    def applies(self, name: str) -> bool:
        """The user's own kind of filter has its own defaults, and gets only the keys that are set."""
        if ":" in self.kind:
            return name in ("kind", "members", *self.model_fields_set)
        return super().applies(name)

    @model_validator(mode="before")
    @classmethod
    def _with_the_kinds_own_defaults(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("kind") == "enoi":
            return {"members": 1, "update": "deterministic", "inflation": 1.0, "hybrid": 0.1} | given
        if isinstance(given, dict) and given.get("kind") == "ienks":
            return {"update": "transform", "inflate": "analysis", "lag": 1} | given
        if not isinstance(given, dict) or given.get("kind") not in ("anchored", "level"):
            return given
        levels = given.get("levels", [{}])
        if isinstance(levels, list):
            levels = [{"inflation": 1.0} | level if isinstance(level, dict) else level for level in levels]
        return {"members": 1, "update": "deterministic"} | given | {"levels": levels}

    @model_validator(mode="after")
    def _require_a_spread(self) -> Self:
        if self.members < 2 and self.kind not in ("anchored", "level", "enoi") and ":" not in self.kind:
            raise ValueError('members = 1: it should be at least 2, unless the kind is "anchored" or "enoi".')
        if self.parameters is not None and ":" not in self.kind:
            raise ValueError('parameters are the arguments of your own kind of filter, "module:name". Remove them.')
        return self

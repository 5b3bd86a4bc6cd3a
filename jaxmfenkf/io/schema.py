"""Every configuration key, with its type, range and default."""

import datetime
import re
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WrapValidator, field_validator, model_validator

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
Members = Annotated[int, Field(ge=2, le=10**6)]
Limits = Annotated[list[Annotated[float, Field(allow_inf_nan=True)]], Field(min_length=2, max_length=2)]
Names = Annotated[list[str], Field(min_length=1)]
Seed = Annotated[int, Field(ge=0, lt=2**31)]
Seeds = Annotated[list[Seed], Field(min_length=1)]
# TOML has no null, so `false` switches an option off.
_OFF = BeforeValidator(lambda value: None if value is False else value)
_AS_TEXT = BeforeValidator(lambda value: value.isoformat() if isinstance(value, datetime.date) else value)


def _or_reference(kind: Any) -> Any:
    """`kind`, or the user's own "module:name"."""

    def validate(value: Any, as_kind: Callable[[Any], Any]) -> Any:
        return value if isinstance(value, str) and ":" in value else as_kind(value)

    return Annotated[kind, WrapValidator(validate)]


def _by_field(value: Any, as_number: Callable[[Any], Any]) -> Any:
    return {name: as_number(x) for name, x in value.items()} if isinstance(value, dict) else as_number(value)


Fraction = Annotated[float, Field(ge=0, le=1)]
InflationValue: Any = _or_reference(Annotated[Positive, WrapValidator(_by_field)])
KindName: Any = _or_reference(Literal["mfenkf", "enkf", "mlenkf", "shrinkage", "anchored", "level", "enoi", "ienks"])
UpdateName: Any = _or_reference(Literal["perturbed", "deterministic", "transform", "serial", "rank-histogram"])
TaperName: Any = _or_reference(Literal["gaussian", "gaspari-cohn", "correlation"])
TransformName: Any = _or_reference(Literal["log", "logit"])
Code: Any = _or_reference(str)
Displacement: Any = Annotated[Annotated[float, Field(ge=0)] | None, _OFF]
RelaxationValue: Any = _or_reference(Annotated[Fraction | None, _OFF])


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True)

    # The keys that only some kinds have, and the kinds that have them.
    only_for: ClassVar[dict[str, tuple[str, ...]]] = {}

    def applies(self, name: str) -> bool:
        return name not in self.only_for or getattr(self, "kind", None) in self.only_for[name]

    @model_validator(mode="after")
    def _refuse_foreign_options(self) -> Self:
        for name in sorted(self.model_fields_set):
            if not self.applies(name) and getattr(self, name) not in (None, []):
                kinds = " or ".join(f'"{kind}"' for kind in self.only_for[name])
                raise ValueError(f'{name} is not an option of kind "{vars(self)["kind"]}". Remove it, or use {kinds}.')
        return self

    def options(self) -> dict[str, Any]:
        """The keys that apply and are switched on, defaults included."""
        return {name: value for name, value in self if self.applies(name) and value is not None}

    def dump(self) -> dict[str, Any]:
        """`options` as plain data that validates to the same configuration."""

        def plain(value: Any) -> Any:
            if isinstance(value, Section):
                return value.dump()
            if isinstance(value, dict):
                return {name: plain(entry) for name, entry in value.items()}
            return [plain(entry) for entry in value] if isinstance(value, list) else value

        dumped = {name: plain(value) for name, value in self.options().items()}
        fields = type(self).model_fields
        unset = [name for name, x in dumped.items() if x == {} or x == fields[name].default == []]
        unset += ["increments"] * (dumped.get("increments") is False)
        return {name: x for name, x in dumped.items() if name not in unset}


class TableFormat(Section):
    """Answers to what an observation table can leave ambiguous."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    missing: list[float | str] | None = None
    duplicates: Literal["keep", "first", "mean"] | None = None


class TableKeys(TableFormat):
    """How to read one quantity from a file."""

    path: str
    columns: dict[str, Any] = {}
    header: list[str] | None = None
    sheet: str | None = None
    where: dict[str, Any] = {}
    units: str | None = None
    zone: str | None = None
    time_format: str | None = None


class PredictedConfig(TableKeys):
    """A file of the model's own output."""

    instructions: str | None = None


def _as_a_table(value: Any, as_given: Callable[[Any], Any]) -> Any:
    """So that a fault inside the table is reported as that, and not as its being no text."""
    return PredictedConfig.model_validate(value) if isinstance(value, dict) else as_given(value)


def _or_a_percentage(value: Any, as_number: Callable[[Any], Any]) -> Any:
    if not isinstance(value, str):
        return as_number(value)
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", value)
    if match is None or not float(match[1]):
        raise ValueError(f'{value!r} is neither a number nor a share of the value, such as "10%".')
    return value


Predicted: Any = Annotated[str, WrapValidator(_as_a_table)]
Error: Any = Annotated[Positive, WrapValidator(_or_a_percentage)]


class Predictable:
    """For a section with the key `predicted`: a file's name, or a table that says how to read it."""

    @property
    def output(self) -> PredictedConfig | None:
        predicted = vars(self)["predicted"]
        return PredictedConfig(path=predicted) if isinstance(predicted, str) else predicted


class SourceConfig(TableKeys, Predictable):
    """One quantity in one file. All but `path` only where the file cannot say it."""

    name: str | None = None
    field: str | None = None
    accept: list[int | str] | None = None
    error: Error | None = None
    least_error: Positive | None = None
    at: dict[str, float] = {}
    window: Annotated[float, Field(ge=0)] | str | None = None
    localization: Positive | None = None
    period: Positive | None = None
    to_grid: Literal["thin", "average"] | None = None
    use: bool = True
    direction: Literal["eastward", "northward", "grid"] | None = None
    operator: Code | None = None
    predicted: Predicted | None = None

    @model_validator(mode="after")
    def _have_one_prediction(self) -> Self:
        if self.operator and self.predicted:
            raise ValueError("operator and predicted both say what the model expects. Remove one.")
        if self.operator and ":" not in self.operator:
            raise ValueError('operator must name a function, as in "ops.py:speed".')
        return self


class StationConfig(Section, Predictable):
    """A place to report on."""

    name: str
    field: str | None = None
    at: dict[str, float] = {}
    predicted: Predicted | None = None

    @model_validator(mode="after")
    def _have_one_origin(self) -> Self:
        if self.predicted and (self.field or self.at):
            raise ValueError("predicted takes the station from the model's own output. Remove field and at.")
        return self


class FilesConfig(Section):
    """What a model's files leave unsaid."""

    grid: Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)] = []
    mask: str | list[str] | dict[str, str] | None = None
    coordinates: dict[Literal["lon", "lat", "x", "y", "depth", "height", "pressure", "time"], str] = {}
    calendar: Literal["standard", "proleptic_gregorian", "noleap", "all_leap", "360_day", "julian"] | None = None
    time_levels: dict[str, Annotated[int, Field(ge=0)] | str] = {}
    copies: dict[str, Annotated[Names, BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]] = {}
    derived: dict[str, str] = {}


class StateLevelConfig(FilesConfig):
    control: str
    ancillary: str
    inflation: InflationValue | None = None
    displacement: Displacement = None
    beside: bool = False


class PerturbConfig(Section):
    """First members from one restart file."""

    size: dict[str, Positive] = {}
    length: Annotated[float, Field(ge=0)] | None = None
    vertical_length: Positive | None = None
    history: str | None = None
    scale: Positive = 1.0

    @model_validator(mode="after")
    def _require_a_source(self) -> Self:
        if not self.size and self.history is None:
            raise ValueError("size is missing. Give a standard deviation for each field, or a history.")
        if self.size and self.length is None:
            raise ValueError("length is missing. Give the distance over which perturbations are alike, or 0.")
        return self


class StateConfig(FilesConfig):
    """The restart files of an offline analysis."""

    ensemble: str | None = None
    fields: Annotated[list[str], Field(min_length=1)] | None = None
    bounds: dict[str, Limits] = {}
    time: Annotated[str | float | None, _AS_TEXT] = None
    inflation: str | None = None
    tile: Count | None = None
    transforms: dict[str, TransformName] | None = None
    levels: list[StateLevelConfig] = []
    increments: bool = False
    ignore: list[Literal["misfit", "wild", "duplicates", "zeros", "dry", "time", "region", "radius", "restart"]] = []
    perturb: PerturbConfig | None = None


class ProgramConfig(Section):
    """An outside program, and the folder that it runs in."""

    command: Annotated[list[str], Field(min_length=1)]
    folder: str | None = None
    restart: str | Names | None = None
    forecast: str | Names | None = None
    increment: str | None = None
    templates: list[str] | dict[str, str] = []
    keep: list[str] = []
    shared: list[str] = []
    timeout: Positive | str | None = None
    retries: Annotated[int, Field(ge=0, le=100)] = 1

    @property
    def restarts(self) -> list[str]:
        """The files from which it starts. The first has the fields."""
        return [self.restart] if isinstance(self.restart, str) else list(self.restart or [])

    @property
    def forecasts(self) -> list[str]:
        """What it writes in place of each of the `restarts`. By default that has the same name."""
        named = [self.forecast] if isinstance(self.forecast, str) else list(self.forecast or [])
        return named + self.restarts[len(named) :]

    @model_validator(mode="after")
    def _pair_the_files(self) -> Self:
        if self.restarts and isinstance(self.forecast, list) and len(self.forecast) not in (1, len(self.restarts)):
            raise ValueError(f"forecast must name one file for each of the {len(self.restarts)} in restart.")
        if len(set(self.restarts)) < len(self.restarts) or len(set(self.forecasts)) < len(self.forecasts):
            raise ValueError("restart or forecast names a file twice. Remove the repeat.")
        return self


class ProgramLevelConfig(ProgramConfig, FilesConfig):
    members: Members = 20
    inflation: InflationValue | None = None
    displacement: Displacement = None
    beside: bool = False


class EmulatorConfig(Section):
    """A level that is learned from the first cycles."""

    members: Members = 30
    cycles: Annotated[int, Field(ge=20)] = 100
    steps: Count = 2000
    inflation: InflationValue = 1.04
    localization: Positive | None = None


class PriorConfig(Section):
    """A number that is drawn, `tied` to another, or fixed at a `value`. With a `length`, a random field."""

    distribution: Literal["normal", "lognormal", "uniform", "loguniform"] = "normal"
    mean: float | None = None
    median: Positive | None = None
    deviation: Positive | None = None
    low: float | None = None
    high: float | None = None
    length: Annotated[float, Field(ge=0)] | None = None
    vertical_length: Positive | None = None
    tied: str | None = None
    factor: float | None = None
    value: float | None = None

    @property
    def is_drawn(self) -> bool:
        return self.tied is None and self.value is None

    @model_validator(mode="after")
    def _fit_the_distribution(self) -> Self:
        if not self.is_drawn:
            own = {"tied", "factor"} if self.tied else {"value"}
            for name in sorted(set(self.options()) - own - {"distribution"}):
                raise ValueError(f"{name} does not apply to a number that is {'tied' if self.tied else 'fixed'}.")
            return self
        if self.factor is not None:
            raise ValueError("factor goes with tied, which names another parameter.")
        by_distribution = {"normal": ("mean", "deviation"), "lognormal": ("median", "deviation")}
        needed = by_distribution.get(self.distribution, ("low", "high"))
        for name in ("mean", "median", "deviation", *needed):
            if (getattr(self, name) is None) == (name in needed):
                fault = "is missing" if name in needed else "does not apply"
                raise ValueError(f"{name} {fault}: a {self.distribution} distribution takes {' and '.join(needed)}.")
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError("low must be below high.")
        if self.distribution.startswith("log") and any(end is not None and end <= 0 for end in (self.low, self.high)):
            raise ValueError(f"low and high must be above 0 for a {self.distribution} distribution.")
        return self


class ParameterConfig(PriorConfig):
    """A number that differs between the members of a cycled run."""

    memory: Annotated[float, Field(ge=0)] | str | None = None
    estimate: bool | None = None

    @model_validator(mode="after")
    def _be_a_number(self) -> Self:
        if self.length is not None or self.vertical_length is not None:
            raise ValueError("length does not apply here. Put a field in the restart, and perturb it by state.perturb.")
        return self


class ModelConfig(ProgramConfig):
    levels: list[ProgramLevelConfig] = []
    emulator: EmulatorConfig | None = None
    parameters: dict[str, ParameterConfig] = {}
    calibration: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_the_emulator_apart(cls, given: Any) -> Any:
        """It is written as a level of that `kind`, but has no program."""
        levels = given.get("levels") if isinstance(given, dict) else None
        for index, level in enumerate(levels if isinstance(levels, list) else ()):
            if isinstance(level, dict) and level.get("kind") == "emulator":
                own = {name: x for name, x in level.items() if name != "kind"}
                return given | {"levels": [*given["levels"][:index], *given["levels"][index + 1 :]], "emulator": own}
        return given


class CycleConfig(Section):
    start: Annotated[str | float, _AS_TEXT]
    end: Annotated[str | float, _AS_TEXT]
    interval: Positive | str
    least_members: Count | None = None
    keep_every: Count | None = None
    free_run: Annotated[bool | None, _OFF] = None


class InvertConfig(Section):
    priors: Annotated[dict[str, PriorConfig], Field(min_length=1)]
    members: Members | None = None
    rounds: Annotated[int, Field(ge=1, le=1000)] | Annotated[list[Positive], Field(min_length=1)] = 4
    full_runs: Members = 5
    localization: Annotated[Positive | Literal["adaptive"] | None, _OFF] = None
    outlier_threshold: Annotated[Positive | None, _OFF] = None
    start: Annotated[str | float | None, _AS_TEXT] = None
    end: Annotated[str | float | None, _AS_TEXT] = None


class ClusterConfig(Section):
    """A batch queue, through dask-jobqueue."""

    kind: Literal["slurm", "pbs", "sge", "lsf"]
    jobs: Count = 1
    parameters: dict[str, Any] = {}


class ProblemConfig(Section):
    model: Code = "double-gyre"
    cycles: Annotated[int, Field(ge=1, le=10**7)] | None = None
    spinup: Annotated[int, Field(ge=0)] | None = None
    seed: Seed = 0
    parameters: dict[str, Any] = {}
    truth: str | None = None
    observations: str | None = None
    initial: str | None = None
    snapshots: str | None = None
    interval: Positive | None = None
    error: Positive | None = None
    error_scale: Positive | None = None
    model_noise: Annotated[Annotated[float, Field(ge=0)] | None, _OFF] = None
    estimate: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = {}
    bounds: dict[str, Limits] = {}
    start: Annotated[str | None, _AS_TEXT] = None
    time_unit: str | None = None
    slots: Count | None = None
    table: TableFormat = Field(default_factory=TableFormat)


class LevelConfig(Section):
    kind: Literal["pod", "grid", "file", "custom", "emulator"] = "pod"
    members: Members = 40
    inflation: InflationValue = 1.1
    rank: Count = 50
    inner_product: str | None = None
    method: Literal["galerkin", "inference"] = "galerkin"
    coarsen: Annotated[float, Field(gt=1)] = 2.0
    cfl: Annotated[Positive | None, _OFF] = None
    path: str | None = None
    factory: Code | None = None
    cycles: Count = 100
    pilot: dict[str, Any] = {}
    learned: bool = False
    beside: Annotated[bool | None, _OFF] = None
    displacement: Displacement = None
    step_factor: Annotated[Positive | None, _OFF] = None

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
    kind: KindName = "mfenkf"
    update: UpdateName = "perturbed"
    members: Annotated[int, Field(ge=1, le=10**6)] = 4
    inflation: InflationValue = 1.1
    inflate: Literal["forecast", "analysis"] = "forecast"
    localization: Annotated[Positive | None, _OFF] = None
    taper: TaperName = "gaussian"
    rotate: bool = False
    adaptive: bool | Literal["local"] = False
    vertical_localization: Annotated[Positive | None, _OFF] = None
    inflation_cap: Annotated[Annotated[float, Field(ge=0, le=1)] | None, _OFF] = None
    relaxation: RelaxationValue = None
    relax_to: Literal["spread", "perturbations"] | None = None
    outlier_threshold: Annotated[Positive | None, _OFF] = None
    lag: Annotated[int, Field(ge=0)] = 0
    calibrate: bool = False
    hybrid: Annotated[Annotated[float, Field(ge=0)] | None, _OFF] = None
    neighbours: Annotated[Count | None, _OFF] = None
    patch: Count = 1
    gain_weight: Annotated[float, Field(gt=0, le=1)] = 0.5
    noise: Literal["total", "control"] = "total"
    noise_scale: Positive = 1.0
    recentre: Literal["total", "control"] = "total"
    step_factor: Annotated[Positive | None, _OFF] = None
    unresolved: bool | None = None
    analyse_on: Literal["level", "full"] | None = None
    iterations: Count | None = None
    tolerance: Annotated[float, Field(ge=0)] | None = None
    levels: list[LevelConfig] = Field(default_factory=lambda: [LevelConfig()])
    parameters: dict[str, Any] | None = None

    only_for: ClassVar = (
        dict.fromkeys(("hybrid", "neighbours", "patch"), ("enkf", "mfenkf", "anchored", "level", "enoi"))
        | dict.fromkeys(("gain_weight", "noise", "noise_scale", "recentre"), ("mfenkf",))
        | dict.fromkeys(("iterations", "tolerance"), ("ienks",))
        | dict.fromkeys(("unresolved", "analyse_on"), ("anchored", "level"))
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


class RunConfig(Section):
    seeds: Seeds = [0]
    precision: Literal["float32", "float64"] = "float32"
    ranks: bool = False
    ensembles: bool = False
    checkpoint_every: Count | None = None
    devices: Count | None = None
    padding: bool | None = None

    @model_validator(mode="after")
    def _refuse_repeated_seeds(self) -> Self:
        if len(set(self.seeds)) < len(self.seeds):
            raise ValueError("seeds lists a seed twice. Remove the repeat.")
        return self


class TuneConfig(Section):
    parameters: Annotated[list[str], Field(min_length=1)] | None = None
    objective: Literal["rmse", "misfit", "likelihood"] | None = None
    horizon: Count = 25
    passes: Count = 2
    learning_rate: Positive = 0.2
    seeds: Count = 3
    check_seeds: Seeds | None = None


class PlanConfig(Section):
    costs: list[Positive] | None = None
    trials: Count | None = None
    cycles: Count | None = None
    seconds: Positive | None = None


class Config(Section):
    problem: ProblemConfig = Field(default_factory=ProblemConfig)
    filter: FilterConfig = Field(default_factory=FilterConfig)
    run: RunConfig = Field(default_factory=RunConfig)
    observations: list[SourceConfig] = []
    stations: list[StationConfig] = []
    state: StateConfig = Field(default_factory=StateConfig)
    sweep: dict[str, Any] = {}
    tune: TuneConfig = Field(default_factory=TuneConfig)
    plan: PlanConfig = Field(default_factory=PlanConfig)
    model: ModelConfig | None = None
    cycle: CycleConfig | None = None
    cluster: ClusterConfig | None = None
    invert: InvertConfig | None = None

    @field_validator("stations")
    @classmethod
    def _refuse_twins(cls, stations: list[StationConfig]) -> list[StationConfig]:
        names = [station.name for station in stations]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"name = {name!r} is given to two stations. Rename one.")
        return stations


SECTIONS: dict[tuple[str, ...], type[Section]] = {
    (): Config,
    ("problem",): ProblemConfig,
    ("problem", "table"): TableFormat,
    ("filter",): FilterConfig,
    ("filter", "levels"): LevelConfig,
    ("run",): RunConfig,
    ("tune",): TuneConfig,
    ("plan",): PlanConfig,
    ("observations",): SourceConfig,
    ("observations", "predicted"): PredictedConfig,
    ("stations",): StationConfig,
    ("stations", "predicted"): PredictedConfig,
    ("state",): StateConfig,
    ("state", "levels"): StateLevelConfig,
    ("state", "perturb"): PerturbConfig,
    ("model",): ModelConfig,
    ("model", "levels"): ProgramLevelConfig,
    ("model", "emulator"): EmulatorConfig,
    ("model", "parameters"): ParameterConfig,
    ("cycle",): CycleConfig,
    ("cluster",): ClusterConfig,
    ("invert",): InvertConfig,
    ("invert", "priors"): PriorConfig,
}

"""The sections for a problem, and for how it is run, tuned and planned."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from jaxmfenkf.io.schema.observations import TableFormat
from jaxmfenkf.io.schema.section import AS_TEXT, OFF, Code, Count, Limits, Positive, Section, Seed, Seeds


class ClusterConfig(Section):
    """A batch queue, through dask-jobqueue.

    Attributes:
        kind: the kind of queue.
        jobs: how many to submit.
        parameters: the arguments of dask-jobqueue's cluster.
    """

    kind: Literal["slurm", "pbs", "sge", "lsf"]
    jobs: Count = 1
    parameters: dict[str, Any] = {}


class ProblemConfig(Section):
    """The model and data of `run`, `sweep`, `tune` and `plan`.

    Attributes:
        model: a preset, which may also be `"sakov-oke"`, `"sqg"`, `"lorenz96"`, `"lorenz63"`, or your own as
            `"module:factory"`.
        cycles: how many to run, by default 350 or the length of the given data.
        spinup: the first cycles, which are not scored. By default they are 50, a factory's own, or a seventh of a short
            run.
        seed: which truth and noise. A double-gyre truth other than 0, or past 350 cycles, is simulated once.
        parameters: arguments of the preset or factory. Physical ones change the filter's model, and not the truth.
        truth: a file of states.
        observations: a plain table. With it and no `truth`, there is no RMSE.
        initial: a file of states to start from.
        snapshots: a file of states, for POD and for a static covariance.
        interval: the model time between cycles.
        error: the error of observations that have none. A twin experiment draws them with it.
        error_scale: a factor on every error that the filter assumes. The observed values stay.
        model_noise: a standard deviation for each square root of time.
        estimate: parameters to estimate, as `{ rho = [mean, deviation] }`.
        bounds: the limits of those parameters, as `{ rho = [0, inf] }`.
        start: the date of time 0.
        time_unit: the length of one unit of model time, such as `"6 hours"`.
        slots: how often in a cycle the forecast is kept, so that each row meets that of its own time.
        table: answers for an ambiguous table.
    """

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
    model_noise: Annotated[Annotated[float, Field(ge=0)] | None, OFF] = None
    estimate: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = {}
    bounds: dict[str, Limits] = {}
    start: Annotated[str | None, AS_TEXT] = None
    time_unit: str | None = None
    slots: Count | None = None
    table: TableFormat = Field(default_factory=TableFormat)


class RunConfig(Section):
    """How a run is made.

    Attributes:
        seeds: each draws its own first ensembles and perturbations.
        precision: the type of the numbers.
        ranks: keeps rank histograms and the CRPS.
        ensembles: keeps the full model's members of every cycle.
        checkpoint_every: the cycles between writes. By default that depends on the state's size.
        devices: how many to use. By default a sweep uses all, a QG run a CPU's cores, and one run several GPUs only if
            each gets two million values.
        padding: `false` stops a sweep from running small ensembles inside larger ones.
    """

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
    """For `tune`.

    Attributes:
        parameters: dotted keys. By default they are every inflation.
        objective: what is made least, by default the RMSE. With no truth it is the misfit, or for an error the
            likelihood.
        horizon: the cycles in each derivative.
        passes: how often to go through the observations.
        learning_rate: about the largest relative step.
        seeds: how many runs go side by side.
        check_seeds: the seeds for the scores before and after. By default they are the two after `run.seeds`.
    """

    parameters: Annotated[list[str], Field(min_length=1)] | None = None
    objective: Literal["rmse", "misfit", "likelihood"] | None = None
    horizon: Count = 25
    passes: Count = 2
    learning_rate: Positive = 0.2
    seeds: Count = 3
    check_seeds: Seeds | None = None


class PlanConfig(Section):
    """For `plan`.

    Attributes:
        costs: the cost of one member of each level, in forecasts of the full model. With them nothing is timed.
        trials: the most runs that the search makes, by default 100.
        cycles: the cycles in each, by default the spin-up and 300.
        seconds: no further run starts after this long.
    """

    costs: list[Positive] | None = None
    trials: Count | None = None
    cycles: Count | None = None
    seconds: Positive | None = None

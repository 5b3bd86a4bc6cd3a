"""A configuration of `invert`, with all checked that can be before a file is written."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.inversion.rounds import alphas_of
from jaxmfenkf.io.config import Settings, validate
from jaxmfenkf.io.description import Description
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.schema.programs import InvertConfig, ModelConfig
from jaxmfenkf.io.time import Time
from jaxmfenkf.workflows.cycling.timetable import word_for
from jaxmfenkf.workflows.inverting.priors import Priors, check_parameters, own_values, with_dependent
from jaxmfenkf.workflows.inverting.targets import period_of
from jaxmfenkf.workflows.offline.settings import description_of
from jaxmfenkf.workflows.programs import ProgramSetup, predicted_files

_USUAL_MEMBERS = 100
_OUR_WORDS = {"member": 1, "round": 1, "seed": 1}


@dataclasses.dataclass(frozen=True)
class InvertJob:
    """A program's `depth` is 0 for the full model, and 1 for the cheap one.

    Attributes:
        predicted_files: by the source's number, the file in which a program leaves its predictions.
    """

    config: Config
    model: ModelConfig
    options: InvertConfig
    setups: list[ProgramSetup]
    descriptions: list[Description]
    priors: Priors
    predicted_files: dict[int, str]

    @classmethod
    def of(cls, settings: Settings, source: Path | None = None) -> "InvertJob":
        settings = _without_the_cycling(settings)
        config = validate(settings)
        model, options = config.model, config.invert
        if model is None or options is None or not config.observations:
            parts = {"[model]": model, "[invert]": options, "[[observations]]": config.observations}
            lacking = next(name for name, part in parts.items() if not part)
            raise InputError(
                f"{lacking} is missing. `invert` needs a program in [model], priors in [invert], and observations."
            )
        for name in sorted({"filter", "problem", "cycle", "stations"} & set(settings)):
            raise InputError(f"[{name}] does not apply to `invert`. Remove it.")
        if model.parameters and model.calibration is None:
            raise InputError("[model.parameters] is for `cycle`. Move them to [invert.priors].")
        if not any(prior.is_drawn for prior in options.priors.values()):
            raise InputError("Every number in [invert.priors] is tied or fixed, so there is nothing to fit.")
        if model.emulator:
            raise InputError(
                "An emulator learns from cycles, and `invert` has none. Give a cheaper program, or no level."
            )
        if len(model.levels) > 1:
            raise InputError("`invert` takes one cheaper program. Keep one of [[model.levels]].")

        setups = ProgramSetup.all_of(model)
        descriptions = [description_of(config.state), *(description_of(level, config.state) for level in model.levels)]
        priors = Priors.of(options.priors, setups, descriptions)
        if isinstance(options.localization, float) and priors.domain is None:
            raise InputError('invert.localization is a radius, and no prior is a field. Use "adaptive", or none.')
        job = cls(config, model, options, setups, descriptions, priors, predicted_files(config.observations, source))
        check_parameters("invert.priors", options.priors, ("member", "round"), setups)
        job._check_programs()
        return job

    def _check_programs(self) -> None:
        for setup in self.setups:
            setup.check(
                _OUR_WORDS | self.constant_words | self.priors.words(np.zeros(self.priors.size)),
                self.predicted_files.values(),
            )
            if self.observes_fields and not setup.config.forecasts:
                raise InputError(
                    "Say what the program predicts: "
                    f"each source needs `predicted`, or a `field` of {setup.key}.forecast."
                )

    @functools.cached_property
    def constant_words(self) -> dict[str, object]:
        """The period, if one is stated, and the parameters of a later `cycle` at their medians."""
        parameters = self.model.parameters
        medians = {name: own_values(own, np.zeros(())) for name, own in parameters.items() if own.is_drawn}
        words: dict[str, object] = {name: float(own) for name, own in with_dependent(parameters, medians).items()}
        if period := period_of(self.options):
            start, end = period
            words |= {
                "start": word_for(start),
                "end": word_for(end),
                "seconds": word_for(Time(end.number - start.number)),
            }
        return words

    @property
    def observes_fields(self) -> bool:
        """Whether any source is compared with the program's NetCDF file."""
        return len(self.predicted_files) < len(self.config.observations)

    @property
    def members(self) -> int:
        stated = [level.members for level in self.model.levels if "members" in level.model_fields_set]
        return self.options.members or next(iter(stated), _USUAL_MEMBERS)

    @property
    def full_runs(self) -> int | None:
        """In each round, if there is a cheap model."""
        return min(self.options.full_runs, self.members) if self.model.levels else None

    @property
    def rounds(self) -> int:
        return len(alphas_of(self.options.rounds))


def _without_the_cycling(settings: Settings) -> Settings:
    """With `model.calibration`, one file serves `invert` and then `cycle`, whose first members are still to be made."""
    if not isinstance(settings.get("model"), dict) or "calibration" not in settings["model"]:
        return settings
    own = {name: table for name, table in settings.items() if name not in ("filter", "cycle", "stations")}
    if isinstance(own.get("state"), dict):
        own["state"] = {key: value for key, value in own["state"].items() if key != "ensemble"}
    return own

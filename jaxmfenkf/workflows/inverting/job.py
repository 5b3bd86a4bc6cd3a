"""A configuration of `invert`, with all checked that can be before a file is written."""

import dataclasses
import logging
from pathlib import Path

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.inversion.rounds import alphas_of
from jaxmfenkf.io.config import Settings, validate
from jaxmfenkf.io.describing import Description
from jaxmfenkf.io.schema import Config, InvertConfig, ModelConfig
from jaxmfenkf.workflows.inverting.priors import Priors
from jaxmfenkf.workflows.offline.settings import description_of
from jaxmfenkf.workflows.programs import ProgramSetup, predicted_files

logger = logging.getLogger("jaxmfenkf")

_USUAL_MEMBERS = 100
_OUR_WORDS = {"member": 1, "round": 1}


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
        config = validate(settings)
        model, options = config.model, config.invert
        if model is None or options is None or not config.observations:
            parts = {"[model]": model, "[invert]": options, "[[observations]]": config.observations}
            lacking = next(name for name, part in parts.items() if not part)
            raise InputError(
                f"{lacking} is missing. `invert` needs a program in [model], priors in [invert], and observations."
            )
        for name in sorted({"filter", "problem", "cycle"} & set(settings)):
            raise InputError(f"[{name}] does not apply to `invert`. Remove it.")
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
        job = cls(config, model, options, setups, descriptions, priors, predicted_files(config, source))
        job._check_parameters()
        job._check_programs()
        return job

    def _check_parameters(self) -> None:
        full, *cheap = (setup.placeholders() for setup in self.setups)
        for name in self.priors.scalars:
            if name in _OUR_WORDS:
                raise InputError(f"invert.priors.{name}: {{{name}}} is the number of the {name}. Use another name.")
            if name not in full:
                raise InputError(
                    f"The program never gets {name}. Put {{{name}}} in model.command or in one of model.templates, "
                    "with no $ before it. Or give the prior a length, to make it a field."
                )
            if any(name not in own for own in cheap):
                logger.warning("The cheap program never gets {%s}, so the data can say little of it.", name)

    def _check_programs(self) -> None:
        for setup in self.setups:
            setup.check(_OUR_WORDS | dict.fromkeys(self.priors.scalars, 1.0), self.predicted_files.values())
            if self.observes_fields and not setup.config.forecasts:
                raise InputError(
                    "Say what the program predicts: "
                    f"each source needs `predicted`, or a `field` of {setup.key}.forecast."
                )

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

"""The stages that a filter's strings and numbers are short for."""

from collections.abc import Callable

import equinox as eqx

from jaxmfenkf.core.errors import InputError, check_range
from jaxmfenkf.core.stages import Option, stage_of
from jaxmfenkf.stages.analyses import Analysis, Serial
from jaxmfenkf.stages.inflations import (
    ByField,
    FunctionInflation,
    Inflation,
    Multiplicative,
    PriorPerturbations,
    PriorSpread,
)
from jaxmfenkf.stages.rank_histogram import RankHistogram
from jaxmfenkf.stages.tapers import Correlation, FunctionTaper, GaspariCohn, Gaussian, Taper
from jaxmfenkf.stages.updates import Deterministic, FunctionUpdate, Perturbed, SquareRoot, Update

UPDATES: dict[str, Update | Analysis] = {
    "perturbed": Perturbed(),
    "deterministic": Deterministic(),
    "transform": SquareRoot(),
    "serial": Serial(),
    "rank-histogram": RankHistogram(),
}
TAPERS: dict[str, Taper] = {"gaussian": Gaussian(), "gaspari-cohn": GaspariCohn(), "correlation": Correlation()}
RELAXATIONS = {"spread": PriorSpread, "perturbations": PriorPerturbations}


def update_of(value: Option) -> Update | Analysis:
    if isinstance(value, Analysis):
        return value
    return stage_of("update", value, Update, UPDATES, FunctionUpdate)


def taper_of(value: Option) -> Taper:
    return stage_of("taper", value, Taper, TAPERS, FunctionTaper)


def inflation_of(value: Option, option: str = "inflation", of_number: Callable = Multiplicative) -> Inflation:
    if isinstance(value, dict) and of_number is Multiplicative:
        return ByField(value)
    if eqx.is_array(value):
        return of_number(value)
    if isinstance(value, str | dict) or value is None:
        raise InputError(f"{option} must be a number, a function or a stages.Inflation, not {value!r}.")
    return stage_of(option, value, Inflation, {}, FunctionInflation)


def check_inflation(option: str, value: Option) -> None:
    inflation_of(value, option)
    if isinstance(value, dict):
        for factor in value.values():
            check_range(option, factor, 0)
    elif eqx.is_array(value):
        check_range(option, value, 0)

"""What an inversion writes: each round's ensemble, and `posterior.nc`."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.io.feedback import STATUSES
from jaxmfenkf.io.files import check_stamp
from jaxmfenkf.io.labels import Frame, derived, described, free_name
from jaxmfenkf.io.netcdf import open_netcdf, write_netcdf

Named = Mapping[str, np.ndarray]
_RESERVED = ("member", "prior_member", "round", "observation")


def _variable(
    domain: Domain | None, frame: Frame, name: str, rows: np.ndarray, leading: tuple[str, ...], what: str = ""
) -> tuple:
    """`rows` are packed, and have the `leading` dimensions."""
    if domain is None or name not in domain.layouts:
        return leading, rows[..., 0], {"long_name": f"{name}: {what}" if what else name}
    layout = domain.layouts[name]
    whole = np.full((*rows.shape[:-1], *layout.shape), np.nan)
    whole[..., layout.wet] = rows
    notes = described(name, layout.attrs)
    return (*leading, *frame.dimensions[name]), whole, derived(notes, what) if what else notes


def _write(path: Path, frame: Frame, variables: dict[str, Any], attributes: Mapping[str, Any]) -> None:
    import xarray as xr

    write_netcdf(path, xr.Dataset(variables, frame.coordinates, dict(attributes)))


def write_ensemble(
    path: Path, domain: Domain | None, members: Named, numbers: np.ndarray, attributes: Mapping[str, Any]
) -> None:
    frame = Frame.of(domain.layouts if domain else {}, _RESERVED)
    variables = {name: _variable(domain, frame, name, rows, ("member",)) for name, rows in members.items()}
    frame.coordinates["member"] = (("member",), numbers.astype(np.int32), {"long_name": "member"})
    _write(path, frame, variables, {**attributes, "kind": "ensemble"})


def write_posterior(
    path: Path,
    domain: Domain | None,
    prior: Named,
    posterior: Named,
    misfits: np.ndarray,
    rows: pd.DataFrame,
    clock: Mapping[str, str],
    fits: tuple[np.ndarray, np.ndarray],
    attributes: Mapping[str, Any],
) -> None:
    """
    Args:
        rows: each observation's `value`, `error`, `source`, `status` and `time`. `clock` has that time's attributes.
        fits: the full model's predictions from the prior and from the posterior.
    """
    frame = Frame.of(domain.layouts if domain else {}, _RESERVED)
    variables: dict[str, Any] = {}
    names = {}

    def add(kind: str, wanted: str, variable: tuple) -> None:
        names[kind] = free_name(wanted, [*variables, *frame.names, *_RESERVED], "value")
        variables[names[kind]] = variable

    for name, members in posterior.items():
        add(f"mean:{name}", name, _variable(domain, frame, name, members.mean(axis=0), ()))
    for name, members in posterior.items():
        kinds = {
            "spread": members.std(axis=0, ddof=1),
            "prior_mean": prior[name].mean(axis=0),
            "prior_spread": prior[name].std(axis=0, ddof=1),
        }
        for kind, values in kinds.items():
            add(f"{kind}:{name}", f"{name}_{kind}", _variable(domain, frame, name, values, (), kind.replace("_", " ")))
        for kind, (values, dim) in {
            "members": (members, "member"),
            "prior_members": (prior[name], "prior_member"),
        }.items():
            if domain is None or name not in domain.layouts:
                add(
                    f"{kind}:{name}",
                    f"{name}_{kind}",
                    _variable(domain, frame, name, values, (dim,), kind.replace("_", " ")),
                )
    add(
        "misfit",
        "misfit",
        ("round", misfits, {"long_name": "mean of ((value − prediction) / error)², after this many rounds"}),
    )
    for name in ("value", "error", "source", "status"):
        notes = {"long_name": name} | (
            {"comment": f"counts from 0 through: {' '.join(STATUSES)}"} if name == "status" else {}
        )
        add(name, name, ("observation", rows[name].to_numpy(float if name in ("value", "error") else np.int32), notes))
    if rows["time"].notna().any():
        add("time", "time", ("observation", rows["time"].to_numpy(float), dict(clock)))
    for when, predicted in zip(("prior", "posterior"), fits, strict=True):
        for kind, values in {"": predicted.mean(axis=0), "_spread": predicted.std(axis=0, ddof=1)}.items():
            text = f"{'spread' if kind else 'mean'} of the full model's predictions from the {when}"
            add(f"{when}_fit{kind}", f"{when}_fit{kind}", ("observation", values, {"long_name": text}))
    _write(path, frame, variables, {**attributes, "names": json.dumps(names)})


def fitted_numbers(path: Path) -> dict[str, float]:
    """From a `posterior.nc`, the mean of each parameter that is no field."""
    with open_netcdf(path) as posterior:
        check_stamp(path, posterior.attrs, "inversion")
        names = json.loads(posterior.attrs["names"])
        means = {key.removeprefix("mean:"): posterior[name] for key, name in names.items() if key.startswith("mean:")}
        return {name: float(mean) for name, mean in means.items() if not mean.ndim}

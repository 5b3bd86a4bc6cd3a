"""A provider's quality flags: which of them mean that a value is bad."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from jaxmfenkf.io.observations.names import plain

# Whether each flag passes.
Verdicts = Mapping[str, bool]

_BAD = re.compile(
    r"bad|fail|suspect|questionable|doubtful|dubious|reject|invalid|erroneous|error|poor|spike|outlier|"
    r"missing|no_data|worst|low_quality|not_good|out_of_range|malfunction|^(ice|eqp|mnt|ssn|dis|bkw)$"
)
_GOOD = re.compile(
    r"good|^ok|pass|valid|approved|provisional|accept|best|excellent|verified|estimated|interpolated|changed|"
    r"correct|nominal|no_qc|not_evaluated|unknown|^[ape]$"
)
# Argo, OceanSITES, SeaDataNet, QARTOD and WOCE agree on these. They differ on 0, and on 5 to 8.
_SHARED_SCALE = {"1": True, "2": True, "3": False, "4": False, "9": False}
_ARGO = _SHARED_SCALE | {"0": True, "5": True, "8": True}
# DART's 6 is a value that failed its incoming control, and 7 an outlier. Its other codes are of its own run.
DART = {str(code): code not in (6, 7) for code in range(9)}
# NCEP's quality marks, which IODA keeps as PreQC.
IODA = {str(code): code <= 3 for code in range(16)}


def stated_verdicts(attributes: Mapping[str, Any]) -> Verdicts:
    """From the attributes of a variable of flags."""
    meanings = str(attributes.get("flag_meanings", "")).lower().split()
    codes = re.findall(r"-?\d+|(?<![a-z])[A-Z](?![a-z])", str(attributes.get("flag_values", "")))
    if meanings and len(codes) == len(meanings):
        verdicts = {code: _of_words(meaning) for code, meaning in zip(codes, meanings, strict=True)}
        return {code: verdict for code, verdict in verdicts.items() if verdict is not None}
    if re.search("argo|oceansites", str(attributes.get("conventions", "")), re.I):
        return _ARGO
    return {}


def passing_flags(column: str, flags: Collection[str], stated: Verdicts) -> set[str] | None:
    """Those of a column's flags that pass, or None if their scheme cannot be told.

    A blank passes. So does a flag that all rows have and that is not known to be bad, since it singles none out.
    """
    marks = set(flags) - {""}
    verdicts = {flag: stated.get(flag, _of_words(flag.lower())) for flag in marks}
    # On a scale of levels, the highest is the best.
    is_shared_scale = marks <= set(_SHARED_SCALE) and not re.search("level", plain(column))
    if is_shared_scale and not stated:
        if not {"1", "2"} & marks and "" not in flags:
            return None
        verdicts = {flag: _SHARED_SCALE[flag] for flag in marks}
        if "" in flags and marks == {"1"}:  # It may as well mark the few that are bad.
            return None
    if None in verdicts.values() and len(flags) > 1:
        return None
    return {"", *(flag for flag, verdict in verdicts.items() if verdict is not False)}


def _of_words(flag: str) -> bool | None:
    """A flag may have several parts, as the USGS's "P:e" and "P Ice" do."""
    parts = [re.sub(r"\W+", "_", flag), *re.split(r"[\s:,;|]+", flag)]
    if any(_BAD.search(part) for part in parts):
        return False
    if all(_GOOD.search(part) for part in parts[1:]) or _GOOD.search(parts[0]):
        return True
    return None

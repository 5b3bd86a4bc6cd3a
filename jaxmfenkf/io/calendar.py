"""The link between model time and dates."""

import re
from typing import Any

from jaxmfenkf.core.errors import InputError

_SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
    **dict.fromkeys(("w", "week"), 604800.0),
}


def seconds_per_unit(time_unit: str) -> float:
    """The length of a phrase such as "day" or "6 hours"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)?\s*([a-z]+?)s?\s*", time_unit.lower())
    if not match or match[2] not in _SECONDS or float(match[1] or 1) == 0:
        raise InputError(f'time_unit = {time_unit!r} is not a length of time. Write it like "1 day" or "6 hours".')
    return float(match[1] or 1) * _SECONDS[match[2]]


def parse_start(start: Any) -> Any:
    import pandas as pd

    try:
        return pd.to_datetime(str(start), format="ISO8601", utc=True)
    except ValueError:
        raise InputError(f"start = {start!r} is not a date. Write it like 2024-03-31 or 2024-03-31T18:00.") from None

"""DART's ASCII observation sequences."""

import re
from pathlib import Path

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.files import read_text
from jaxmfenkf.io.observations.flags import DART, IODA
from jaxmfenkf.io.observations.table import Table, chosen_quantity, matching
from jaxmfenkf.io.schema.observations import SourceConfig

_MISSING = -888888.0
_VERTICALS = {1: "level", 2: "pressure", 3: "height"}
_SURFACE = -1
_HEADER = re.compile(
    r"num_copies:\s*(\d{1,6})\s+num_qc:\s*(\d{1,6})\s+num_obs:\s*(\d{1,12})[^\n]*\n(.*?)^ *first:[^\n]*\n", re.S | re.M
)


def read_dart(path: Path, source: SourceConfig) -> Table:
    head, *pieces = re.split(r"(?m)^ *OBS +(\d{1,12}) *\n", read_text(path, source.encoding))
    keys = [int(key) for key in pieces[::2]]
    blocks = pieces[1::2]
    header = _HEADER.search(head[: 10**7])
    names = [line.strip() for line in header[4].splitlines()] if header else []
    if header is None or len(names) != int(header[1]) + int(header[2]) or not int(header[1]):
        raise InputError(f"{path.name}: the header of this DART sequence is damaged, or names no copy of the values.")
    if len(blocks) != int(header[3]):
        raise InputError(f"{path.name} declares {header[3]} observations and holds {len(blocks)}. Is it truncated?")
    types = {
        int(number): name for number, name in re.findall(r"(?m)^ *(\d{1,9}) +([A-Za-z]\w*) *$", head[: header.start()])
    }
    records = [_record(path, number, block, len(names)) for number, block in enumerate(blocks, start=1)]
    if not records:
        raise InputError(f"{path.name} holds no observations.")
    numbers = np.array(records)
    numbers[numbers == _MISSING] = np.nan
    *copies, following, first, second, vertical, which, kind, seconds, days, variance = numbers.T
    labels = {x: "IDENTITY" if x < 0 else types.get(int(x), f"type {x:g}") for x in np.unique(np.nan_to_num(kind))}
    quantity = chosen_quantity(path, source.columns.get("value"), dict.fromkeys(labels.values()))

    columns = dict(zip(names, copies, strict=True)) | {"time": 86400 * days + seconds, "variance": variance}
    observed = [name for name in names[: int(header[1])] if re.search(r"\bobs", name, re.I)]
    roles = {"value": (observed or names)[0], "time": "time", "variance": "variance"}
    own_flag = matching("DART quality control", names)
    if flag := own_flag or next(iter(names[int(header[1]) :]), None):
        roles["flag"] = flag
    verdicts = DART if own_flag else IODA  # Before DART has run, its one flag is NCEP's.
    own = np.isin(kind, [number for number, label in labels.items() if label == quantity])
    own &= _linked(head, keys, following)
    if np.isnan(second).all():
        places = {"x": first}
    else:
        places = {"lon": np.degrees(first), "lat": np.degrees(second)}
    if "loc3Dxyz" in blocks[0]:
        places = {"x": first, "y": second, "z": vertical}
    if quantity == "IDENTITY":
        places = {"index": -kind - 1}
    for code, name in _VERTICALS.items():
        if np.any(own & (which == code)):
            places[name] = np.where(which == code, vertical, np.nan)
    # An ocean model's height is its depth, and an observation at the surface has neither.
    if np.any(own & np.isin(which, (3, _SURFACE))):
        places["depth"] = np.select([which == 3, which == _SURFACE], [np.abs(vertical), 0.0], np.nan)
    units = {"time": "seconds since 1601-01-01", "pressure": "Pa", "height": "m", "depth": "m"}
    if "loc1d" in blocks[0]:
        units |= {"x": "turn"}
    roles |= {name: name for name in places}
    table = Table(path, "DART obs_seq", source, columns | places, np.arange(1, len(blocks) + 1), units, roles)
    table.verdicts = verdicts
    table.keep(own)
    table.meaning = re.sub(r"V_(?=WIND|CURRENT)", "northward ", re.sub(r"U_(?=WIND|CURRENT)", "eastward ", quantity))
    return table


def _linked(head: str, keys: list[int], following: np.ndarray) -> np.ndarray:
    """A sequence is a linked list. What was deleted from it stays in the file, with no link to it."""
    after = dict(zip(keys, following, strict=True))
    ends = re.search(r"first:\s*(\d{1,12})\s+last:\s*(\d{1,12})", head)
    key = int(ends[1]) if ends else -1
    reached = set()
    while key in after and key not in reached:
        reached.add(key)
        key = int(np.nan_to_num(after[key], nan=-1))
    # Scripts that write sequences often leave the links out, and then mean every observation.
    if ends and int(ends[2]) in reached:
        return np.isin(keys, list(reached))
    return np.ones(len(keys), bool)


def _record(path: Path, number: int, block: str, copies: int) -> list[float]:
    """The copies, the next key, three coordinates and the third's kind, the type, seconds, days and the variance."""
    try:
        before, _, rest = block.partition("obdef")
        place, _, rest = rest.partition("kind")
        lines = rest.strip().split("\n")
        where = place.split()[1:]
        values = before.split()[:-3]
        clock = lines[-2].replace(",", " ").split()
        if len(values) != copies or len(clock) != 2 or not 1 <= len(where) <= 4 or len(lines) < 3:
            raise ValueError
        words = [*values, before.split()[-2], *where, *["nan"] * (4 - len(where)), lines[0], *clock, lines[-1]]
        return [float(word.replace("D", "E").rstrip(",")) for word in words]
    except (ValueError, IndexError):
        raise InputError(f"{path.name}: observation {number} is damaged or truncated.") from None

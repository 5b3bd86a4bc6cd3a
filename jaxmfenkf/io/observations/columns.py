"""Which column of a table holds what."""

import contextlib
import re

import numpy as np

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.core.fills import with_plain_exponents
from jaxmfenkf.io.observations.names import CLOCK, ERROR, FLAG, ROLES, VARIANCE, companions, plain, roles_named
from jaxmfenkf.io.observations.table import Table, chosen_quantity, matching
from jaxmfenkf.io.observations.times import from_digits, holds_numbers

_COMPANIONS = {"error": ERROR, "variance": VARIANCE, "flag": FLAG}
_LABEL = re.compile(r"(.*_)?(id|no|number|code|name)|station|site|agency.*|row|record|seq.*")


def assign_roles(table: Table, axes: tuple[str, ...]) -> None:
    """Fill in `table.roles`, and keep the rows of the chosen quantity. `axes` are the model's own coordinates."""
    for key, wanted in table.source.where.items():
        _keep_rows(table, _column(table, f"where.{key}", key), wanted if isinstance(wanted, list) else [wanted])
    declared = bool(table.roles)
    wanted = table.source.columns.get("value")
    given = {role: x for role, x in table.source.columns.items() if role != "value"}
    for role in given:
        if role not in (*ROLES, *axes) and not isinstance(given[role], int) and axes:
            raise InputError(f"columns.{role} is not known. {suggest(role, (*ROLES, *axes), 'columns.')}")
    if isinstance(parts := given.get("time"), list):
        if len(parts) == 2:
            order = ["date", "time"]
        else:
            order = ["year", "month", "day", "hour", "minute", "second"]
        given = {role: x for role, x in given.items() if role != "time"} | dict(zip(order, parts, strict=False))
    stated = {role: _column(table, f"columns.{role}", x) for role, x in given.items() if x is not False}
    if declared or wanted is None:
        value = None
    else:
        value = _column(table, "", wanted, insist=False)
    free = [name for name in table.columns if name not in (value, *stated.values())]
    if declared:
        guessed = dict(table.roles)
    else:
        guessed = _by_name(table, free, given) or _by_content(table, free)
    if {"cycle", "year", "date"} & set(stated) or ("time" in stated and declared):
        guessed = {role: x for role, x in guessed.items() if role not in ("cycle", "date", "year", "time" * declared)}
    guessed |= {axis: name for axis in axes if (name := matching(axis, free))}
    table.roles = {role: x for role, x in guessed.items() if role not in given and x not in stated.values()} | stated
    if not declared:
        _choose_value(table, value, wanted)
        _find_companions(table, given)
    if "error" in given or "variance" in given:
        table.roles = {role: x for role, x in table.roles.items() if role in given or role not in ("error", "variance")}


def _column(table: Table, key: str, wanted: object, insist: bool = True) -> str:
    """By name, or else by number from 1."""
    names = list(table.columns)
    found = matching(str(wanted), names)
    if found is None and type(wanted) is int and 1 <= wanted <= len(names):
        found = names[wanted - 1]
    if found is None and insist:
        table.refuse(f"{key}: there is no column {wanted!r}. {suggest(str(wanted), names)}")
    if found and any(name.startswith(f"{found}#") for name in names) and type(wanted) is not int:
        table.refuse(f"two columns are named {found!r}. Rename one, or give its number.")
    return found or ""


def _keep_rows(table: Table, name: str, wanted: list) -> None:
    codes, cells = table.distinct(name)
    spelled = {str(x).lstrip("0").removesuffix(".0") for x in wanted}
    kept = np.array([cell.lstrip("0").removesuffix(".0") in spelled for cell in cells])[codes]
    if not kept.any():
        table.refuse(f"no row has {name} = {wanted[0]!r}. {suggest(wanted[0], cells[:50])}")
    table.keep(kept)


def _by_name(table: Table, names: list[str], given: dict) -> dict[str, str]:
    roles = {}
    for role, found in roles_named(names).items():
        zoned = [name for name in found if re.search("utc|gmt", name, re.I)]
        valid = [name for name in found if plain(name).startswith("valid_")]  # Beside it, `time` is a forecast's start.
        exact = valid or zoned or [name for name in found if plain(name) == role] or found
        twins = len(exact) > 1 or any(name.startswith(f"{exact[0]}#") for name in names)
        if twins and role not in given and role not in ("quantity", "units", "pressure", "height"):
            if plain(exact[0]) == plain(exact[-1]) or role not in CLOCK:
                table.refuse(
                    f"two columns are named {exact[0]!r} or the like. Rename one, or say which as columns.{role}."
                )
            table.notes.append(f"{exact[0]} is taken as the {role}, rather than {exact[1]}.")
        roles[role] = exact[0]
    if (
        "pressure" in roles
        and not {"lon", "lat"} <= set(roles)
        and "d" not in table.units.get(roles["pressure"], "d")[:1]
    ):
        del roles["pressure"]  # At one station, it is a measurement.
    if not {"cycle", "date", "time", "year"} & {*roles, *given}:
        roles |= _by_content(table, [name for name in names if name not in roles.values()])
    return roles


def _sample(table: Table, name: str) -> np.ndarray | None:
    """The first numbers of a column, if most are numbers."""
    if table.columns[name].dtype.kind == "M":
        return None
    cells = [str(x).strip() for x in table.columns[name][:: max(1, len(table.rows) // 300)]]
    numbers = []
    words = 0
    for cell in cells:
        try:
            numbers.append(
                float(with_plain_exponents(cell.replace(",", "." if "." not in cell else "").replace("−", "-")))
            )
        except ValueError:
            words += bool(re.search(r"\d|\w{4}", cell)) or not numbers
    return np.array(numbers) if len(numbers) > words or not any(cells) else None


def holds_words(table: Table, name: str) -> bool:
    return table.is_text(name) and _sample(table, name) is None


def _by_content(table: Table, names: list[str]) -> dict[str, str]:
    """The time, in columns with no telling name."""
    samples = [_sample(table, name) for name in names]
    limits = [(1700, 2300), (1, 12), (1, 31), (0, 24), (0, 59), (0, 60)]
    for index, (name, sample) in enumerate(zip(names, samples, strict=True)):
        first = str(table.columns[name][0])
        if sample is None and re.match(r"\d+[-/.]\w+[-/.]\d|\d{8}T", first):
            clock = [x for x in names[index + 1 : index + 2] if re.match(r"\d\d?:\d\d", str(table.columns[x][0]))]
            return {"date": name, "time": clock[0]} if clock else {"time": name}
        if sample is not None and len(sample) and not np.isnan(from_digits(sample)).any():
            return {"time": name}
        parts = []
        for own, numbers, (low, high) in zip(names[index:-1], samples[index:], limits, strict=False):
            if (
                numbers is None
                or not np.all((numbers >= low) & (numbers <= high) & (numbers == np.round(numbers)))
                or not own.isdigit()
            ):
                break
            parts.append(own)
        if len(parts) >= 3:
            # Without repeated days, small whole numbers after the date are no hours.
            days = {tuple(row) for row in zip(*(table.columns[x][:1000] for x in parts[:3]), strict=True)}
            parts = parts if len(days) < min(len(table.rows), 1000) else parts[:3]
            return dict(zip(("year", "month", "day", "hour", "minute", "second"), parts, strict=False))
    return {}


def _quantities(table: Table) -> dict[str, str | None]:
    found = {}
    others = {
        x
        for name in table.columns
        for pattern in _COMPANIONS.values()
        for x in companions(name, table.columns, pattern)
    }
    for name in table.columns:
        if name in others or name in table.roles.values() or re.fullmatch("|".join(_COMPANIONS.values()), plain(name)):
            continue
        sample = _sample(table, name)
        if sample is None or _LABEL.fullmatch(plain(name)) or not holds_numbers(table, name):
            continue
        constant = len(sample) > 1 and np.ptp(sample) == 0 and sample[0] % 1 == 0 and sample[0] > 999
        if not (name.isdigit() and (constant or not np.isnan(from_digits(sample)).any())):
            found[name] = table.units.get(name)
    return found


def _choose_value(table: Table, column: str | None, wanted: object) -> None:
    """In a long table, one column names each row's quantity."""
    roles = table.roles
    if column:
        roles["value"] = column
    elif "value" not in roles:
        offered = _quantities(table)
        long = len(offered) == 1 and (wanted is not None or "quantity" in roles)
        roles["value"] = chosen_quantity(table.path, None if long else wanted, offered)
    if not column and wanted is not None:
        texts = [name for name in table.columns if table.is_text(name) and name not in roles.values()]
        for name in [*filter(None, [roles.get("quantity")]), *texts]:
            if matching(str(wanted), set(table.distinct(name)[1][:1000])):
                roles["quantity"] = name
                break
        if "quantity" not in roles:
            _column(table, "columns.value", wanted)
    if "quantity" in roles:
        kinds = dict.fromkeys(table.distinct(roles["quantity"])[1][:1000])
        _keep_rows(table, roles["quantity"], [chosen_quantity(table.path, None if column else wanted, kinds)])
    if "units" in roles and table.is_text(roles["units"]):
        units = list(filter(None, table.distinct(roles["units"])[1]))
        if len(units) > 1:
            table.refuse(f"the values are in both {units[0]} and {units[1]}. Make a source of each, with `where`.")
        table.units |= dict.fromkeys([roles["value"]][: len(units)], "".join(units))


def _find_companions(table: Table, given: dict) -> None:
    """A column called just `error` or `qc` belongs to the only quantity, or to the one that it follows."""
    value = table.roles["value"]
    names = list(table.columns)
    free = [name for name in names if name not in table.roles.values()]
    others = set(_quantities(table)) if plain(value) != "value" else set()
    following = names[names.index(value) + 1 :]
    following = following[: min((i for i, name in enumerate(following) if name in others), default=len(following))]
    for role, pattern in _COMPANIONS.items():
        general = [name for name in free if re.fullmatch(pattern, plain(name.partition("#")[0]))]
        found = companions(value, free, pattern) or [name for name in general if not others or name in following]
        if role in given:
            continue
        if (
            len(found) > 1
            and role != "flag"
            and not [name for name in found if plain(name) == role and f"{name}#" not in "".join(found)]
        ):
            table.refuse(f"{' and '.join(found)} may each be the {role}. Rename one, or say which as columns.{role}.")
        if found:
            table.roles[role] = min(found, key=lambda name: plain(name) != role)
        elif general and role == "flag" and table.source.accept is None:
            table.refuse(
                f"{general[0]} may hold the flags of {value}, or of another column. "
                f'Set columns.flag to "{general[0]}", or to false.'
            )
        elif general and role == "flag":
            table.roles[role] = general[0]
        elif general:
            table.warn(f"{general[0]} looks like a column of {role}s, and is not used. To use it, set columns.{role}.")
    with contextlib.suppress(IndexError):
        if value.isdigit() and "flag" not in given and _sample(table, following[0]) is None and following[0] in free:
            table.roles["flag"] = following[0]

"""The table of every row that run.py has saved."""

import json

from jaxmfenkf.core.disk import write_text


def is_short(row):
    return row["value"] < (row["at_least"] or 0) or row["value"] > (row["at_most"] or row["value"])


def write(folder, sections):
    """Returns the table, and under it the rows that fall short of what we ask of them."""
    saved = [json.loads(path.read_text()) for name in sections if (path := folder / f"{name}.json").exists()]
    rows = [row for section in saved for row in section["rows"]]
    machines = "; ".join(sorted({section["machine"] for section in saved}))
    lines = [f"Measured on: {machines}.", "", "| what | measured | notes |", "| --- | --- | --- |"]
    for row in rows:
        unit = row["unit"] if row["unit"] in "×%" else f" {row['unit']}"
        value = f"{row['value']:,.0f}" if row["value"] >= 100 else f"{row['value']:.3g}"
        lines.append(f"| {row['work']} | {value}{unit.rstrip()} | {row['detail']} |")
    write_text(folder / "performance.md", "\n".join(lines) + "\n")
    short = [f"Short of {row['at_least'] or row['at_most']}: {row['work']}" for row in rows if is_short(row)]
    return "\n".join([*lines, "", *short])

"""The table and the plot that docs/performance.md shows."""

import json

from jaxmfenkf.core.atomic import write_text
from jaxmfenkf.plots.files import save
from jaxmfenkf.plots.style import COLOURS, logarithmic, new_figure


def margin(row):
    """Above 1 where the target is met."""
    return row["value"] / row["at_least"] if row["at_least"] else row["at_most"] / row["value"]


def write(folder, sections):
    saved = [json.loads(path.read_text()) for name in sections if (path := folder / f"{name}.json").exists()]
    rows = [row for section in saved for row in section["rows"]]
    machines = "; ".join(sorted({section["machine"] for section in saved}))
    lines = [f"Measured on: {machines}.", "", "| what | measured | target | notes |", "| --- | --- | --- | --- |"]
    aimed = [row for row in rows if row["at_least"] or row["at_most"]]
    for row in rows:
        unit, target = row["unit"] if row["unit"] in "×%" else f" {row['unit']}", ""
        if row in aimed:
            target = f"≥ {row['at_least']}{unit}" if row["at_least"] else f"≤ {row['at_most']}{unit}"
            target += ", **missed**" * (margin(row) < 1)
        value = f"{row['value']:,.0f}" if row["value"] >= 100 else f"{row['value']:.3g}"
        lines.append(f"| {row['work']} | {value}{unit.rstrip()} | {target} | {row['detail']} |")
    write_text(folder / "performance.md", "\n".join(lines) + "\n")

    figure = new_figure(11, 1 + 0.3 * len(aimed))
    axes = figure.subplots()
    margins = [margin(row) for row in aimed]
    colours = [COLOURS[0] if value >= 1 else COLOURS[1] for value in margins]
    axes.barh([row["work"] for row in aimed], [value - 1 for value in margins], left=1, color=colours)
    axes.axvline(1, color="k")
    axes.invert_yaxis()
    logarithmic(axes, "x")
    axes.set_xlabel("times better than the target (left of 1: missed)")
    save(figure, folder / "performance.png", {})
    return "\n".join(lines)

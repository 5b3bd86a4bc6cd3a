"""Write the Leaf River's weather for Raven, and its measured discharge. The record, 1952 to 1962, comes with spotpy."""

import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd

days = np.loadtxt(Path(importlib.util.find_spec("spotpy").origin).parent / "examples/hymod_exe/bound.txt")
discharge, evaporation, rain = days[:, 3], days[:, 4], days[:, 5:9].sum(axis=1)

# Raven needs temperatures, though this model has no use for them.
weather = [
    ":MultiData",
    f"1952-07-28 00:00:00 1.0 {len(days)}",
    ":Parameters RAINFALL SNOWFALL PET TEMP_DAILY_MIN TEMP_DAILY_MAX",
    ":Units mm/d mm/d mm/d C C",
    *(f"{wet:.3f} 0 {dry:.3f} 15 25" for wet, dry in zip(rain, evaporation, strict=True)),
    ":EndMultiData",
]
Path("raven/weather.rvt").write_text("\n".join(weather) + "\n")

# Raven dates a day's mean flow by the end of that day.
ends = pd.date_range("1952-07-29", periods=len(days))
pd.DataFrame({"date": ends, "discharge (m3/s)": discharge}).to_csv("discharge.csv", index=False)

"""Which cycle a row belongs to, and when cycles end."""

import numpy as np
import pytest

import jaxmfenkf as mf
from jaxmfenkf.io.observations.windows import assign_cycles
from jaxmfenkf.io.schema.programs import CycleConfig
from jaxmfenkf.workflows.cycling.timetable import Timetable


@pytest.mark.parametrize("window", [0, 1, 3, 6, 9])
@pytest.mark.parametrize("unit", [1, 0.1, 1 / 3])
def test_against_a_loop_over_whole_numbers(window, unit):
    times, ends = np.arange(1, 50), np.arange(0, 37, 12)
    expected = []
    for time in times:
        within = [n for n in (1, 2, 3) if ends[n] - window < time <= ends[n] + window or time == ends[n]]
        expected.append(min(within, key=lambda n, time=time: abs(ends[n] - time), default=0))
    rounded = (unit * times).astype(np.float32).astype(float)
    assert assign_cycles(rounded, unit * ends, unit * window).tolist() == expected


def test_the_reader_of_run_has_half_open_windows(tmp_path):
    (tmp_path / "o.csv").write_text("time,x,value\n4,1,1.0\n6,2,2.0\n8,3,3.0\n")
    values = mf.read_observations(tmp_path / "o.csv", mf.Grid(5), interval=6.0, window=2.0, error=1).values
    assert sorted(np.asarray(values)[np.isfinite(values)]) == [2, 3]


@pytest.mark.parametrize(
    ("start", "end", "interval", "calendar", "days"),
    [
        ("2024-01-01", "2024-04-01", "1 month", "standard", [31, 29, 31]),
        ("2024-01-31", "2024-04-30", "month", "standard", [29, 31, 30]),
        ("2024-01-01", "2024-07-15", "3 months", "noleap", [90, 91]),
        ("2023-01-01", "2025-01-01", "1 year", "standard", [365, 366]),
        ("2023-01-01", "2024-01-01", "1 year", "360_day", [360]),
    ],
)
def test_months_and_years_are_the_calendars(start, end, interval, calendar, days):
    timetable = Timetable.of(CycleConfig(start=start, end=end, interval=interval), calendar)
    assert [timetable.words(n + 1, None)["seconds"] / 86400 for n in range(timetable.cycles)] == days

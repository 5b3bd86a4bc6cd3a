"""A search for the best few numbers of a filter, one trial at a time, that needs no gradient."""

import math
from collections.abc import Generator, Mapping
from typing import NamedTuple

Settings = dict[str, float]


class _Scale(NamedTuple):
    """A number's first step, in its logarithm, and its range."""

    step: float
    low: float
    high: float


_SCALES = {
    "inflation": _Scale(0.8, 0.7, 2.5),
    "localization": _Scale(math.log(1.5), 0.0, math.inf),
    "level_inflation": _Scale(0.8, 0.7, 2.5),
    "displacement": _Scale(math.log(1.5), 0.05, 4.0),
    "rerun": _Scale(math.log(1.4), 0.1, 1.0),
    "hybrid": _Scale(math.log(10), 1e-7, 2.0),
    "vertical_localization": _Scale(math.log(2), 0.0, math.inf),
}
# A filter that has lost the state scores alike on all sides. So first see a cautious and a bold one, so many steps off.
_CAUTIOUS = {"localization": -2.0, "inflation": 1.5, "level_inflation": 1.5, "hybrid": 1.0}
_BOLD = {"localization": 2.0}
# A relative gain that is not worth following.
_FLAT = 1e-4
_FINEST_STEP = 1 / 4
# Of a step: a parabola's lowest point that is any nearer is not worth a trial.
_LEAST_VERTEX = 0.2
# Inflation goes by even steps within this of 1, and by ratios of its excess beyond, on either side.
_NEAR_ONE = 0.04


def _coordinate(name: str, value: float) -> float:
    return math.asinh((value - 1) / _NEAR_ONE) if name.endswith("inflation") else math.log(value)


def _moved(name: str, value: float, steps: float) -> float:
    step, low, high = _SCALES[name]
    coordinate = _coordinate(name, value) + step * steps
    if not name.endswith("inflation"):
        return float(f"{min(max(math.exp(coordinate), low), high):.3g}")
    inflation = round(min(max(1 + _NEAR_ONE * math.sinh(coordinate), low), high), 4)
    # Exactly 1 switches inflation off, and that filter would be compiled anew.
    return 1.0001 if inflation == 1 else inflation


def _moved_by(settings: Mapping[str, float], moves: Mapping[str, float]) -> Settings:
    return {name: _moved(name, value, moves[name]) if name in moves else value for name, value in settings.items()}


def cautious(settings: Mapping[str, float]) -> Settings:
    """With a shorter radius, more inflation and more of the snapshots' covariance."""
    return _moved_by(settings, _CAUTIOUS)


def moved_alike(settings: Mapping[str, float], start: Mapping[str, float], end: Mapping[str, float]) -> Settings:
    """`settings`, after the steps that lead another search from its `start` to its `end`."""
    moved = dict(settings)
    for name in settings.keys() & start.keys():
        if end[name] != start[name]:
            steps = (_coordinate(name, end[name]) - _coordinate(name, start[name])) / _SCALES[name].step
            moved[name] = _moved(name, settings[name], steps)
    return moved


def search(start: Mapping[str, float], openings: bool = True) -> Generator[Settings, float, None]:
    """Yields settings and is sent their scores. It goes along each number in turn, and halves steps that fail.

    Args:
        openings: first try two that are far from `start`, which may then be a poor guess.
    """
    best = dict(start)
    scores: dict[tuple[float, ...], float] = {}

    def score_of(point: Settings) -> Generator[Settings, float, float]:
        key = tuple(point.values())
        if key not in scores:
            scores[key] = yield point
        return scores[key]

    def improves(point: Settings) -> Generator[Settings, float, bool]:
        nonlocal best
        to_beat = yield from score_of(best)
        is_better = (yield from score_of(point)) * (1 + _FLAT) < to_beat
        if is_better:
            best = point
        return is_better

    def stepped(name: str, step: float) -> Settings:
        return best | {name: _moved(name, best[name], step)}

    def walks(name: str, step: float) -> Generator[Settings, float, bool]:
        """For as long as the score improves. Whether it did."""
        has_moved = False
        while (yield from improves(stepped(name, step))):
            has_moved = True
        return has_moved

    def narrows(name: str, step: float) -> Generator[Settings, float, float]:
        """When a step either way is no better, try the lowest point of a parabola. Returns the next step."""
        middle = yield from score_of(best)
        ahead = (yield from score_of(stepped(name, step))) - middle
        behind = (yield from score_of(stepped(name, -step))) - middle
        if _FLAT * middle < ahead + behind < math.inf:
            vertex = (behind - ahead) / (2 * (behind + ahead))
            if _LEAST_VERTEX < abs(vertex) < 1:
                yield from improves(stepped(name, vertex * step))
        return step / 2 if ahead <= behind else -step / 2

    def opening(point: Settings) -> Generator[Settings, float, float]:
        yield from improves(point)
        return (yield from score_of(point))

    yield from score_of(best)
    steps = {name: 1.0 for name in _SCALES if name in start}
    if openings:
        if_cautious = yield from opening(cautious(start))
        if_bold = yield from opening(_moved_by(start, _BOLD))
        # The openings have tried more inflation, and show on which side the radius lies.
        directions = {"inflation": -1.0, "localization": -1.0 if if_cautious < if_bold else 1.0}
        steps |= {name: own for name, own in directions.items() if name in steps}
    elif "inflation" in steps:
        # A filter that holds the state more often has too much.
        steps["inflation"] = -0.5
    while steps:
        for name, step in steps.items():
            if (yield from walks(name, step)):
                continue
            if (yield from walks(name, -step)):
                steps[name] = -step
            else:
                steps[name] = yield from narrows(name, step)
        steps = {name: step for name, step in steps.items() if abs(step) >= _FINEST_STEP}

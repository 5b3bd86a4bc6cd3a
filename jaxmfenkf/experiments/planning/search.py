"""A search for the best few numbers of a filter, one trial at a time, that needs no gradient."""

import math
from collections.abc import Generator, Mapping

Settings = dict[str, float]

# Each number's first step, in its logarithm, and its range.
_SCALES = {
    "localization": (math.log(2), 0.0, math.inf),
    "inflation": (0.8, 0.7, 2.5),
    "level_inflation": (0.8, 0.7, 2.5),
    "hybrid": (math.log(10), 1e-7, 2.0),
    "vertical_localization": (math.log(2), 0.0, math.inf),
}
# A relative gain that is not worth following.
_FLAT = 1e-4
_FINEST = 1 / 4


def _moved(name: str, value: float, steps: float) -> float:
    step, low, high = _SCALES[name]
    if name.endswith(
        "inflation"
    ):  # Inflation goes by even steps near 1, and by ratios of its excess far from it, either side.
        coordinate = math.asinh((value - 1) / 0.04) + step * steps
        return round(min(max(1 + 0.04 * math.sinh(coordinate), low), high), 4) + 1e-4 * (abs(coordinate) < 2e-3)
    return float(f"{min(max(value * math.exp(step * steps), low), high):.3g}")


def search(start: Mapping[str, float]) -> Generator[Settings, float, None]:
    """Yields settings and is sent their scores. It goes along each number in turn, and halves steps that fail."""
    names = [name for name in _SCALES if name in start]
    point, seen = dict(start), {}

    def tried(point: Settings) -> Generator[Settings, float, float]:
        if (key := tuple(point.values())) not in seen:
            seen[key] = yield point
        return seen[key]

    best = yield from tried(point)
    # A filter that has lost the state scores alike on all sides, so first see a cautious and a bold one.
    for moves in ({"localization": -1.5, "inflation": 1.5, "level_inflation": 1.5, "hybrid": 1}, {"localization": 1.5}):
        other = {name: _moved(name, x, moves[name]) if name in moves else x for name, x in start.items()}
        if (score := (yield from tried(other))) < best:
            point, best = other, score
    steps = dict.fromkeys(names, 1.0)
    while any(abs(step) >= _FINEST for step in steps.values()):
        for name in [name for name in names if abs(steps[name]) >= _FINEST]:
            began = best
            for _ in range(2):
                while True:
                    other = point | {name: _moved(name, point[name], steps[name])}
                    if not (score := (yield from tried(other))) < best - _FLAT * abs(best):
                        break
                    point, best = other, score
                if best < began:
                    break
                steps[name] *= -1
            if not best < began:
                steps[name] /= 2

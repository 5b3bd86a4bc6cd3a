"""Heat diffusing along a rod with fixed ends. It knows nothing of filters: heat_solver.py INPUT OUTPUT DURATION."""

import sys

source, target, duration = sys.argv[1:]
with open(source) as file:
    rod = [float(line) for line in file]
steps = int(float(duration) / 0.1) + 1
for _ in range(steps):
    curvature = [left - 2 * middle + right for left, middle, right in zip(rod, rod[1:], rod[2:], strict=False)]
    rod[1:-1] = [value + float(duration) / steps * bend for value, bend in zip(rod[1:-1], curvature, strict=True)]
with open(target, "w") as file:
    file.writelines(f"{value}\n" for value in rod)

#!/bin/sh
# Cycle an outside model with `jaxmfenkf analyse`, in the current folder: sh offline.sh [DAYS [ANALYSE'S FLAGS...]]
set -eu
here=$(dirname "$0")
days=${1:-20}
[ $# -eq 0 ] || shift

mkdir cycling
cp "$here/offline.toml" cycling
here=$(cd "$here" && pwd)
cd cycling
python "$here/offline_model.py" start

for day in $(seq "$days"); do
    python "$here/offline_model.py" step members/*.nc coarse/*.nc
    jaxmfenkf analyse offline.toml --out "day-$day" "$@"
    cp "day-$day"/members/*.nc members
    if [ -d "day-$day/level-1" ]; then cp "day-$day"/level-1/*.nc coarse; fi
done

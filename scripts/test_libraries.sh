#!/usr/bin/env bash
# Runs the core's tests, without QGIS, on the oldest and the newest libraries that the plugin supports.
# The first argument is oldest, newest or both (the default); the rest go to pytest.
source "$(dirname "$0")/setup.sh"

# The long-lived macOS installer of QGIS has these, on Python 3.9.
OLDEST=(numpy==1.20.0 scipy==1.5.4 shapely==1.7.1 rasterio==1.2.10 'affine<3')
NEWEST=(numpy scipy shapely rasterio 'dask[distributed]' libpysal)

# Prints the first Python, on the PATH or under pyenv, that has one of the given minor versions.
find_python() {
  local minor python
  for minor in "$@"; do
    for python in "python3.$minor" "${PYENV_ROOT:-$HOME/.pyenv}/versions/3.$minor".*/bin/python; do
      "$python" -c 'import ensurepip' 2>/dev/null && { echo "$python"; return; }
    done
  done
  echo "Python 3.$1 was not found. Install it with pyenv or uv, and put it on the PATH." >&2
  return 1
}

run() {
  local venv=$ROOT/.venv-$1 python=$2
  shift 2
  [ -x "$venv/bin/python" ] || "$python" -m venv "$venv"
  "$venv/bin/python" -m pip install -q --upgrade --only-binary :all: pytest pytest-xdist hypothesis cftime "$@"
  "$venv/bin/python" -m pip freeze | grep -iE '^(numpy|scipy|shapely|rasterio)=' | xargs
  (cd "$ROOT" && OPENBLAS_NUM_THREADS=1 "$venv/bin/python" -m pytest -n auto --maxprocesses 4 tests/core "${ARGUMENTS[@]}")
}

which=${1:-both}
ARGUMENTS=("${@:2}")
[[ $which =~ ^(oldest|newest|both)$ ]] || { echo "Give oldest, newest or both first." >&2; exit 2; }
if on_debian; then apt_install python3-venv; fi
if [ "$which" != newest ]; then
  python=$(find_python 9)
  run oldest "$python" "${OLDEST[@]}"
fi
if [ "$which" != oldest ]; then
  python=$(find_python $(seq 20 -1 11))
  run newest "$python" "${NEWEST[@]}"
fi

#!/usr/bin/env bash
# Sourced by the other scripts: installs what is missing and defines $ROOT and $PYTHON.
set -euo pipefail
ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
SYSTEM_PYTHON=${QGIS_PYTHON:-/usr/bin/python3}
VENV=${EAR_VENV:-$ROOT/.venv}
PYTHON=$SYSTEM_PYTHON
export QT_QPA_PLATFORM=offscreen

apt_install() {
  local missing=() package sudo=
  for package in "$@"; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  [ "$(id -u)" = 0 ] || sudo=sudo
  echo "Installing ${missing[*]}"
  $sudo apt-get update -qq
  $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

on_debian() { grep -qs '^ID=debian' /etc/os-release; }

install_qgis() {
  if on_debian; then
    apt_install qgis qgis-providers python3-qgis python3-gdal python3-scipy python3-shapely \
      python3-matplotlib libopenblas0-pthread fonts-dejavu-core
  elif ! "$SYSTEM_PYTHON" -c 'import qgis.core, osgeo, scipy, shapely' 2>/dev/null; then
    cat >&2 <<'MESSAGE'
This script installs QGIS by itself only on Debian 12 and 13. On this system:
  1. Install QGIS 3.22 or later.
  2. Add SciPy and Shapely to the Python that QGIS uses.
  3. Run the script again with QGIS_PYTHON set to the path of that Python.
MESSAGE
    exit 1
  fi
}

install_development_tools() {
  PYTHON=$VENV/bin/python
  if on_debian; then apt_install python3-venv python3-rasterio git xvfb xauth; fi
  # The browser and the Python packages come from different servers, so they are fetched side by side.
  { ! on_debian || apt_install chromium; } &
  local browser=$!
  install_python_tools
  wait "$browser"
}

install_python_tools() {
  cmp -s "$ROOT/requirements-dev.txt" "$VENV/installed.txt" && return 0
  "$SYSTEM_PYTHON" -m venv --system-site-packages "$VENV"
  # GDAL and QGIS are compiled against the system's NumPy, so pip must leave it alone.
  "$PYTHON" -c 'import numpy, scipy, shapely
for module in numpy, scipy, shapely: print(f"{module.__name__}=={module.__version__}")' >"$VENV/constraints.txt"
  "$PYTHON" -m pip install -q --no-compile -c "$VENV/constraints.txt" -r "$ROOT/requirements-dev.txt"
  cp "$ROOT/requirements-dev.txt" "$VENV/installed.txt"
}

# Makes the checkout importable as ear_spatial, whatever its folder is called.
link_package() {
  LINKS=$(mktemp -d)
  trap 'rm -r "$LINKS"' EXIT
  ln -s "$ROOT" "$LINKS/ear_spatial"
  export PYTHONPATH=$LINKS${PYTHONPATH:+:$PYTHONPATH}
}

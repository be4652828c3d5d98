#!/usr/bin/env bash
# Runs mypy on the shipped source under its import name, whatever the checkout is called.
source "$(dirname "$0")/setup.sh"
install_qgis
install_development_tools
if ! cmp -s "$ROOT/requirements-types.txt" "$VENV/types/installed.txt"; then
  "$SYSTEM_PYTHON" -m venv "$VENV/types"
  "$VENV/types/bin/python" -m pip install -q --no-compile -r "$ROOT/requirements-types.txt"
  cp "$ROOT/requirements-types.txt" "$VENV/types/installed.txt"
fi
stage=$(mktemp -d)
trap 'rm -r "$stage"' EXIT
mkdir "$stage/ear_spatial"
cp -r "$ROOT"/{__init__.py,ear_plugin,processing_algorithms} "$stage/ear_spatial"
cd "$stage"
"$VENV/types/bin/python" -m mypy --config-file "$ROOT/pyproject.toml" --cache-dir "$ROOT/.mypy_cache" ear_spatial

#!/usr/bin/env bash
# Usage: benchmarks/run.sh NAME [CASE ...], with NAME one of the scripts in this folder.
# EAR_DATA names the folder that holds the data which may not be redistributed.
source "$(dirname "$0")/../scripts/setup.sh"
install_qgis
install_development_tools
export EAR_PEERS=${EAR_PEERS:-$ROOT/.venv-peers}
if grep -q 'peer(' "$ROOT/benchmarks/$1.py" && [ ! -x "$EAR_PEERS/bin/python" ]; then
  # The peers need a newer NumPy than QGIS allows, so they get an environment of their own.
  "$SYSTEM_PYTHON" -m venv "$EAR_PEERS"
  "$EAR_PEERS/bin/pip" install -q gpboost pymc nutpie
fi
link_package
PYTHONPATH=$PYTHONPATH:$ROOT/tests:$ROOT/scripts "$PYTHON" "$ROOT/benchmarks/$1.py" "${@:2}"

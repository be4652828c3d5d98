#!/usr/bin/env bash
# Usage: benchmarks/run.sh NAME [CASE ...], with NAME one of the scripts in this folder.
# EAR_DATA names the folder that holds the data which may not be redistributed.
source "$(dirname "$0")/../scripts/setup.sh"
install_qgis
install_development_tools
export EAR_PEERS=${EAR_PEERS:-$ROOT/.venv-peers}
link_package
PYTHONPATH=$PYTHONPATH:$ROOT/tests:$ROOT/scripts "$PYTHON" "$ROOT/benchmarks/$1.py" "${@:2}"

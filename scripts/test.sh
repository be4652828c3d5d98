#!/usr/bin/env bash
# Installs QGIS and the development tools, then runs the tests. Arguments go to pytest.
source "$(dirname "$0")/setup.sh"
install_qgis
install_development_tools
cd "$ROOT"
# One BLAS thread per test process: the processes already fill the cores.
OPENBLAS_NUM_THREADS=1 "$PYTHON" -m pytest -n auto --maxprocesses 4 --dist worksteal "$@"

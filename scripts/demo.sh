#!/usr/bin/env bash
# Installs QGIS if needed and maps the sample data. The one argument is the output folder.
source "$(dirname "$0")/setup.sh"
install_qgis
link_package
"$PYTHON" "$ROOT/scripts/demo.py" "${1:-$ROOT/demo-output}"

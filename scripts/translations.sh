#!/usr/bin/env bash
# Writes the strings to translate into the .ts file that the one argument names.
source "$(dirname "$0")/setup.sh"
install_qgis
link_package
"$PYTHON" "$ROOT/scripts/translations.py" "$1"

#!/usr/bin/env bash
# Rewrites docs/reference.md.
source "$(dirname "$0")/setup.sh"
install_qgis
link_package
text=$("$PYTHON" "$ROOT/scripts/reference.py")
echo "$text" >"$ROOT/docs/reference.md"

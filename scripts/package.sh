#!/usr/bin/env bash
# Builds the zip for "Install from ZIP". The one argument is the output folder.
source "$(dirname "$0")/setup.sh"
python=$(command -v python3 || true)
[ -n "$python" ] || { apt_install python3; python=$SYSTEM_PYTHON; }
"$python" "$ROOT/scripts/package.py" "${1:-$ROOT/dist}"

#!/usr/bin/env bash
# Usage: make-venv.sh FOLDER [PYTHON]
# Makes a virtual environment with PYTHON, or with the first Python on PATH that is new enough.
set -euo pipefail

for python in ${2:-python3 python3.13 python3.12 python3.11}; do
    if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
        exec "$python" -m venv "$1"
    fi
done
echo "Found no Python 3.11 or newer with its venv module (on Debian and Ubuntu, the package" \
    "python3-venv). Install one, or name yours: make PYTHON=/path/to/python" >&2
exit 1

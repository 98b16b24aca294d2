#!/bin/sh
# Installs cosim with the lowest version of each package that pyproject.toml allows, and uses it.
# Those versions have wheels for Python 3.11 and 3.12.
set -eu
home=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

python3 - "$home/pyproject.toml" >lowest.txt <<'PYTHON'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    for requirement in tomllib.load(file)["project"]["dependencies"]:
        print(requirement.partition(",")[0].replace(">=", "=="))
PYTHON
python3 -m venv venv
venv/bin/pip install --quiet --constraint lowest.txt "$home"

venv/bin/cosim --help >/dev/null
venv/bin/cosim plan example:riverside_evening --figures png -o plan
venv/bin/cosim validate example:riverside_evening plan/order.xlsx
venv/bin/cosim sweep example:riverside --n-1 -o sweep
echo "It works with: $(tr '\n' ' ' <lowest.txt)"

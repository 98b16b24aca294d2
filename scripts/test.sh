#!/bin/sh
# Installs cosim and its test tools into .venv, at the locked versions, and runs the tests.
set -eu
cd "$(dirname "$0")/.."
if [ ! -x .venv/bin/python ]; then
    python3 -m venv .venv
    for half in 0 1; do  # side by side, since pip uses one core. The next line reports any failure
        awk "NR % 2 == $half" requirements.lock >".venv/half$half.txt"
        .venv/bin/python -m pip install -qqq --no-compile --no-deps -r ".venv/half$half.txt" &
    done
    wait
fi
.venv/bin/python -m pip install --quiet --no-compile --constraint requirements.lock --editable ".[test,lint]"
# On all cores, unlike pip. The tests start Python many times, and it may be set to cache no bytecode.
.venv/bin/python -m compileall -qq -j 0 -x '/(tests|pip|setuptools|contrib|devtools)/' cosim .venv/lib || true
exec .venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal "$@"

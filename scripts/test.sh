#!/bin/sh
# Installs cosim and its test tools into .venv, at the locked versions, and runs the tests.
set -eu
cd "$(dirname "$0")/.."
[ -x .venv/bin/python ] || python3 -m venv .venv
.venv/bin/python -m pip install --quiet --no-compile --constraint requirements.lock --editable ".[test,lint]"
# On all cores, unlike pip. The tests start Python many times, and it may be set to cache no bytecode.
.venv/bin/python -m compileall -qq -j 0 -x /tests/ cosim .venv/lib || true
exec .venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal "$@"

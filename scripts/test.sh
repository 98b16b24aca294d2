#!/bin/sh
# Installs cosim and its test tools into .venv, at the locked versions, and runs the tests.
set -eu
cd "$(dirname "$0")/.."
[ -x .venv/bin/python ] || python3 -m venv .venv
.venv/bin/python -m pip install --quiet --constraint requirements.lock --editable ".[test,lint]"
# The tests start cosim many times, and the machine may forbid Python to cache its bytecode.
.venv/bin/python -m compileall -q cosim
exec .venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 "$@"

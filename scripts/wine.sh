#!/usr/bin/env bash
# Tries cosim on Python for Windows, under Wine: the README's two commands with the quick tests,
# a sweep, and paths of over 260 characters. It needs Debian, pip and micromamba.
#
#     bash scripts/wine.sh [FOLDER]      FOLDER keeps the downloads for the next run
set -euo pipefail
home=$(cd "$(dirname "$0")/.." && pwd)
work=${1:-$(mktemp -d)}
mkdir -p "$work" && cd "$work" && work=$PWD

if ! command -v wine >/dev/null; then
    as_root=$([ "$(id -u)" = 0 ] || echo sudo)
    $as_root apt-get update -qq
    $as_root apt-get install -y -qq --no-install-recommends wine wine64
fi
if [ ! -d python ]; then
    micromamba create --quiet --yes --prefix "$work/python" --platform win-64 \
        --channel conda-forge python=3.12
    rm python/DLLs/_wmi.pyd  # Wine does not answer its queries
    sed -i 's/hasattr(_winapi, "CopyFile2")/False/' python/Lib/shutil.py  # nor has it this call
fi
if [ ! -d wheels ]; then
    # Newer builds of the first four call on parts of Windows that Wine 8 lacks.
    python3 -m pip download --quiet --dest wheels --platform win_amd64 --python-version 3.12 \
        --only-binary :all: "pydantic==2.7.0" "typer==0.16.*" "click==8.2.1" "hypothesis==6.100.*" \
        "$home[test]" hatchling editables colorama tzdata
fi

export WINEPREFIX=$work/prefix WINEDEBUG=-all WINEDLLOVERRIDES="ucrtbase=n,b"
export WINEPATH="Z:$work/python;Z:$work/python/Library/bin"
export PIP_NO_INDEX=1 PIP_FIND_LINKS=Z:$work/wheels PIP_DISABLE_PIP_VERSION_CHECK=1
trap 'wineserver -k || true' EXIT

# Wine 8 spoils its own memory once a program has changed to a folder on another drive, as the
# tests do. So temporary files go on the checkout's drive.
mkdir -p temp
temp="Z:${work//\//\\}\\temp"

windows() {
    printf '\n> %s\n' "$1"
    printf '%s\r\n' "@set TEMP=$temp" "@set TMP=$temp" "$1" "@exit /b %errorlevel%" >"$work/command.bat"
    wine cmd /c "Z:$work/command.bat" </dev/null 2>&1 | cat  # under Wine, Python needs a pipe
}

rm -rf checkout && mkdir checkout
(cd "$home" && git ls-files -z --cached --others --exclude-standard | xargs -0 cp --parents -t "$work/checkout")
cd checkout

windows 'python -m venv .venv && .venv\Scripts\pip install -q . && .venv\Scripts\cosim plan example:riverside -o out'
windows '.venv\Scripts\cosim sweep example:riverside --n-1 --workers 2 -o study'

part=a_folder_with_a_name_of_fifty_characters_all_told_
long="$part\\$part\\$part\\$part\\$part\\$part"
windows ".venv\\Scripts\\cosim examples --copy $long"
windows ".venv\\Scripts\\cosim plan $long\\scenarios\\riverside.toml -o $long\\out"
windows ".venv\\Scripts\\cosim validate $long\\scenarios\\riverside.toml $long\\out\\order.xlsx"
windows ".venv\\Scripts\\cosim sweep $long\\scenarios\\riverside.toml -o $long\\study"

no_dask="not dask and not scheduler"  # its scheduler does not start under Wine
quick=$(printf ' tests/%s' inputs orders opendss/test_{cleaner,dialects,shapes}.py \
    network/test_{gauges,rules}.py interface/test_{guest,interface,safekeeping,validate}.py \
    studies/test_sweep.py)
windows "python -m venv .venv && .venv\\Scripts\\pip install -q -e .[test] && .venv\\Scripts\\python -m pytest -n auto -q --tb=short$quick -k \"$no_dask\""

#!/bin/sh
# Runs the tests with each dependency at the lowest version that pyproject.toml allows. Arguments go to pytest.
# It takes the FEniCSx wheel, since conda-forge builds DOLFINx against recent libraries only.
set -eu
cd "$(dirname "$0")/.."
venv=${VENV:-.venv-lowest}
lowest=$(mktemp)
trap 'rm -f "$lowest"' EXIT

sed -n '/^dependencies/,/^\[project.scripts\]/p' pyproject.toml |
    grep -oE '"[A-Za-z0-9_.-]+>=[0-9.]+' | sed 's/^"//; s/>=/==/' | sort -u > "$lowest"
echo "At the lowest versions:" $(cat "$lowest")
# A later one warns of the names by which an old Matplotlib calls it.
echo 'pyparsing<3.3' >> "$lowest"
# Releases this old have no wheels for a later Python.
NEWEST_MINOR=12 FENICSX=wheel CONSTRAINTS=$lowest sh scripts/make-venv.sh "$venv"
PATH="$(cd "$venv/bin" && pwd):$PATH" python -m pytest "$@"

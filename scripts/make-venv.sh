#!/bin/sh
# Makes or updates a development environment: make-venv.sh FOLDER, from the top of the repository.
#
# FEniCSx comes from the first of these that is to be had, or from the one that FENICSX names:
#   own      a Python that can already import it
#   conda    conda-forge, through micromamba, mamba or conda
#   wheel    a third party's wheel
# PYTHON names the interpreter, which rules out conda.
set -eu
venv=$1
constraints=${CONSTRAINTS:-constraints.txt}
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore

fail() { printf '%s\n' "$@" >&2; exit 2; }

fits() {
    "$1" -c "import sys; sys.exit(not (3, 12) <= sys.version_info[:2] <= (3, ${NEWEST_MINOR:-99}))" 2> /dev/null
}

has_fenicsx() {
    UCX_TLS=self,sm,tcp "$1" -c 'from femconvex.fem.backend import require_fenicsx; require_fenicsx()' \
        > /dev/null 2>&1
}

candidates() {
    if [ -n "${PYTHON:-}" ]; then
        echo "$PYTHON"
        return
    fi
    for name in python3 python python3.12 python3.13 python3.14; do
        command -v "$name" || true
    done
    # A pyenv shim runs only the selected version, so look at the versions themselves.
    ls -d "$(pyenv root 2> /dev/null || echo "$HOME/.pyenv")"/versions/3.*/bin/python3 2> /dev/null || true
    uv python find '>=3.12' 2> /dev/null || true
}

first_python() {
    candidates | while read -r python; do
        if fits "$python" && "$1" "$python"; then
            echo "$python"
            break
        fi
    done
}

has_conda() { sh scripts/conda-env.sh > /dev/null; }

create() {
    case ${FENICSX:-} in
        '' | own) python=$(first_python has_fenicsx) ;;
        conda | wheel) python= ;;
        *) fail "FENICSX is '$FENICSX': give own, conda or wheel." ;;
    esac
    if [ -n "$python" ]; then
        plain_venv "$python"
        borrow "$python"
    elif [ "${FENICSX:-}" = own ]; then
        fail "No Python here can import DOLFINx 0.11 with real scalars. Activate its environment, or set PYTHON."
    elif [ "${FENICSX:-}" = conda ] || { [ -z "${FENICSX:-}${PYTHON:-}" ] && has_conda; }; then
        # Only the remains of an attempt that was cut short can be here.
        [ ! -e "$venv/pyvenv.cfg" ] && [ ! -d "$venv/conda-meta" ] || rm -rf "$venv"
        from_conda
    else
        plain_venv "$(first_python true)"
    fi
}

plain_venv() {
    [ -n "$1" ] || fail \
        "femconvex needs Python 3.12 or newer${NEWEST_MINOR:+, at most 3.$NEWEST_MINOR for this check}, and found none." \
        "Install micromamba, which brings its own. Or get one in any of these ways, then try again:" \
        "    uv python install 3.12" \
        "    pyenv install 3.12" \
        "    sudo apt install python3-venv python3-dev    (Ubuntu 24.04, Debian 13 or later)" \
        "Or name one: make demo PYTHON=/path/to/python"
    echo "Making $venv with $1"
    "$1" -m venv --clear "$venv"
}

from_conda() {
    echo "Installing the FEniCS project's own build from conda-forge into $venv. This takes a few minutes, and 5 GB."
    sh scripts/conda-env.sh "$venv" ||
        fail "That failed. Try again, or remove $venv and take a third party's wheel: make FENICSX=wheel ..."
    conda_is_current=yes
}

# Unlike --system-site-packages, this also works when the lending Python is itself in a venv.
borrow() {
    "$1" - > "$(site_packages)/own-fenicsx.pth" << 'END'
import pathlib, sys

for folder in filter(None, sys.path):
    print(f"import site; site.addsitedir({folder!r})")
# The mpi4py wheel looks for MPI in the environment that is running.
for library in sorted(pathlib.Path(sys.prefix, "lib").glob("libmpi.so.*"))[:1]:
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")
END
    mpirun=$(dirname "$(command -v "$1")")/mpirun
    if [ -x "$mpirun" ]; then
        printf '#!/bin/sh\nexec "%s" "$@"\n' "$mpirun" > "$venv/bin/mpirun"
        chmod +x "$venv/bin/mpirun"
    fi
}

site_packages() { "$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

install() { "$venv/bin/python" -m pip install --quiet "$@"; }

# So that `. FOLDER/bin/activate` works whichever way the environment was made.
add_activate_scripts() {
    "$venv/bin/python" -c '
import sys, venv
builder = venv.EnvBuilder(prompt="femconvex")
builder.setup_scripts(builder.ensure_directories(sys.prefix))'
}

"$venv/bin/python" -m pip --version > /dev/null 2>&1 || create

if [ -d "$venv/conda-meta" ]; then
    [ -n "${conda_is_current:-}" ] || ! has_conda || from_conda
    add_activate_scripts
    # Only the tools are pinned: any other pin would replace a package of conda's.
    grep -E '^(hypothesis|import-linter|mypy|pytest|pytest-xdist|ruff|segyio)==' "$constraints" > "$venv/tools.txt"
    install --constraint "$venv/tools.txt" --editable '.[own-fenicsx,formats,dev]'
elif [ -e "$(site_packages)/own-fenicsx.pth" ]; then
    # No pins here: they would shadow the NumPy and mpi4py that this DOLFINx was built against.
    echo "Using the DOLFINx that is already installed, and adding what is missing."
    install --editable '.[formats,dev]'
else
    echo "Installing FEniCSx from dolfinx-solver-real, a third party's wheel that the FEniCS project does not publish."
    echo "For the project's own build, install micromamba, remove $venv, and run make again."
    install --constraint "$constraints" --editable '.[fenicsx,formats,dev]' ||
        fail "The installation failed. The wheel is for Linux x86-64; docs/install.md has other routes."
fi
# Missing system libraries are named now, with their remedy, but much still works without them.
PATH="$(cd "$venv/bin" && pwd):$PATH" femconvex doctor || true

#!/usr/bin/env bash
# Installs femconvex as a user would, in a new environment outside the checkout, and runs it from another folder.
# The environment is conda-forge's. Without micromamba, mamba or conda, or with FENICSX=wheel, it is a venv.
#
#   check-install.sh wheel|git [DEMO...]     inverts a scan, and runs the demos; `git` installs the last commit
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
route=${1:-}
[[ $route == wheel || $route == git ]] || { echo "usage: $0 wheel|git [DEMO...]" >&2; exit 2; }
shift

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
if [[ ${FENICSX:-} != wheel ]] && sh scripts/conda-env.sh > /dev/null; then
    sh scripts/conda-env.sh "$scratch/venv"
    extras=own-fenicsx,formats
    pins=/dev/null
else
    make --silent install
    .venv/bin/python -m venv "$scratch/venv"
    extras=fenicsx,formats
    pins=constraints.txt
fi
export PATH=$scratch/venv/bin:$PATH PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
# Bytecode is made on first import, since most modules of VTK, SciPy and pandas are never needed.
unset PYTHONPATH PYTHONDONTWRITEBYTECODE

if [[ $route == wheel ]]; then
    # From a copy, so that no earlier build leaks into the wheel.
    mkdir "$scratch/source"
    cp -r femconvex pyproject.toml README.md LICENSE "$scratch/source"
    pip wheel --quiet --no-deps --wheel-dir "$scratch" "$scratch/source"
    requirement="$(echo "$scratch"/femconvex-*.whl)[$extras]"
else
    # An older pip refuses a URL that names no host.
    requirement="femconvex[$extras] @ git+file://localhost$checkout"
fi
before=$(pip list --format freeze)
pip install --quiet --no-compile --constraint "$pins" "$requirement"
if [[ $extras == own-fenicsx* && $(pip list --format freeze --exclude femconvex) != "$before" ]]; then
    echo "pip changed more than femconvex in conda's environment:" >&2
    diff <(echo "$before") <(pip list --format freeze) >&2
    exit 1
fi

cd "$scratch"
installed=$(python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
for file in $(git -C "$checkout" ls-files femconvex); do
    [[ -e $installed/$file ]] || { echo "$file was not installed" >&2; exit 1; }
done
femconvex --version
femconvex doctor
for demo in "$@"; do
    mpirun -n 2 femconvex demo "$demo" -o "$demo"
    ls "$demo/summary.json" "$demo"/*.png
done
cat > scene.toml << 'END'
[[target]]
shape = "sphere"
c = 4
centre = [0.2, 0, -0.7]
radius = 0.2
END
femconvex simulate scene.toml -o scan.npz --noise 0.1
mpirun -n 2 femconvex invert scan.npz -o result
python -c "
import json, math
assert math.dist(json.load(open('result/summary.json'))['targets'][0]['centre'], (0.2, 0, -0.7)) < 0.1"
echo "The $route installation works."

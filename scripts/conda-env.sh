#!/bin/sh
# Makes or updates an environment with conda-forge's FEniCSx, and without femconvex itself.
#
#   conda-env.sh FOLDER     CONDA_MPI=openmpi takes Open MPI in place of MPICH
#   conda-env.sh            only prints the tool that it would use, and fails if there is none
set -eu

find_tool() {
    # A shell may know them only as functions. Those set the two variables.
    for name in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        [ -z "$name" ] || ! command -v "$name" || return 0
    done
    return 1
}

tool=$(find_tool) || { [ $# = 0 ] || echo "None of micromamba, mamba and conda is on PATH." >&2; exit 2; }
[ $# -gt 0 ] || { echo "$tool"; exit 0; }

case $1 in /*) folder=$1 ;; *) folder=$PWD/$1 ;; esac
action=create
[ ! -d "$folder/conda-meta" ] || action=install
for installed in "$folder"/conda-meta/openmpi-*.json; do
    [ ! -e "$installed" ] || CONDA_MPI=openmpi
done
mpi=
[ "${CONDA_MPI:-mpich}" = mpich ] || mpi="s/^mpich=.*/$CONDA_MPI/"
packages=$(sed -e '/^#/d' -e "$mpi" "$(dirname "$0")/../conda-packages.txt")

set -f # The list is split into words, and its stars are conda's.
"$tool" "$action" --yes --quiet --prefix "$folder" --override-channels --channel conda-forge $packages

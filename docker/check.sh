#!/usr/bin/env bash
# Builds the image with buildah, which needs no Docker engine, and checks that it inverts a mounted
# scan on 2 ranks as an ordinary user. Run it as root on Debian, with buildah, debootstrap and micromamba.
#
#   docker/check.sh                 build, then check
#   docker/check.sh dependencies    build only the slow layers, which later runs reuse
set -euo pipefail
cd "$(dirname "$0")/.."
export STORAGE_DRIVER=vfs BUILDAH_ISOLATION=chroot

for tool in buildah debootstrap; do
    command -v "$tool" > /dev/null || { echo "$tool is missing: apt-get install $tool" >&2; exit 2; }
done
command -v micromamba > /dev/null || { echo "micromamba is missing: put it on PATH" >&2; exit 2; }

scratch=$(mktemp -d)
container=
trap '[ -z "$container" ] || buildah rm "$container" > /dev/null; rm -rf --one-file-system "$scratch"' EXIT

have_image() { buildah inspect --type image "$1" > /dev/null 2>&1; }
build() {
    buildah build --pull-never --file docker/Dockerfile --build-arg BASE="$base" --build-arg MICROMAMBA="$tool" "$@" .
}

# The base comes from Debian's packages, and micromamba from this machine, so that no image registry is needed.
base=localhost/femconvex-base:trixie
if ! have_image "$base"; then
    debootstrap --variant=minbase trixie "$scratch/root"
    rm -f "$scratch"/root/var/cache/apt/archives/*.deb
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$scratch/root" /
    buildah commit --quiet --rm "$container" "$base"
    container=
fi

tool=localhost/femconvex-micromamba:$(micromamba --version)
if ! have_image "$tool"; then
    container=$(buildah from scratch)
    buildah copy --quiet "$container" "$(realpath "$(command -v micromamba)")" /bin/micromamba
    buildah commit --quiet --rm "$container" "$tool"
    container=
fi

recipe=$(sed -n '/^FROM .* AS dependencies/,/^FROM ${DEPENDENCIES}/p' docker/Dockerfile |
    cat - conda-packages.txt scripts/conda-env.sh)
dependencies=localhost/femconvex-dependencies:$(sha256sum <<< "$recipe" | cut -c 1-12)
if ! have_image "$dependencies"; then
    build --target dependencies --tag "$dependencies" ${SSL_CERT_FILE:+--secret "id=certificates,src=$SSL_CERT_FILE"}
fi
[ "${1:-}" != dependencies ] || exit 0

image=localhost/femconvex:latest
! have_image "$image" || buildah rmi "$image" > /dev/null
build --build-arg DEPENDENCIES="$dependencies" --tag "$image"

# A user that the image does not know, as with `docker run --user "$(id -u):$(id -g)"`.
caller=4321
data=$scratch/data
chmod a+x "$scratch"
install --directory --owner "$caller" --group "$caller" "$data"
printf '[[target]]\nshape = "sphere"\nc = 4\ncentre = [0.2, 0, -0.7]\nradius = 0.2\n' > "$data/scene.toml"
{ printf '%s = { min = -0.22, max = 0.22, count = 9 }\n' x y; cat "$data/scene.toml"; } > "$data/narrow.toml"
container=$(buildah from --pull-never "$image")
inside() { buildah run --user "$caller:$caller" --volume "$data:/data" "$container" -- "$@"; }
compiled_forms() { inside find /opt/cache -name '*.so' | sort; }
expect() { "${@:2}" || { echo "FAILED: $1" >&2; exit 1; }; echo "ok: $1"; }

forms=$(compiled_forms)
inside mpirun -n 2 femconvex simulate scene.toml -o scan.npz --noise 0.1
inside mpirun -n 2 femconvex invert scan.npz -o result
inside femconvex simulate narrow.toml -o narrow.npz
inside mpirun -n 2 femconvex invert narrow.npz -o ufl --assembly ufl --no-refine --no-plots
inside mpirun -n 2 femconvex demo ring -o ring
inside mpirun -n 2 femconvex demo cauchy -o cauchy
inside mpirun -n 2 python /opt/femconvex/demos/gmsh_annulus.py

expect "the default user is not root" test "$(buildah run "$container" -- id -u)" -gt 0
expect "DOLFINx is conda-forge's" inside sh -c 'grep -q conda-forge /opt/venv/conda-meta/fenics-dolfinx-*.json'
expect "the sphere is found" inside python -c "
import json, math
assert math.dist(json.load(open('result/summary.json'))['targets'][0]['centre'], (0.2, 0, -0.7)) < 0.1"
expect "the 3D view is drawn" test -s "$data/result/view3d.png"
expect "the output belongs to the caller" test -z "$(find "$data" ! -name "*.toml" ! -uid "$caller")"
expect "the image holds compiled forms" test -n "$forms"
expect "no form was compiled at run time" test "$forms" = "$(compiled_forms)"

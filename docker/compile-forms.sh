#!/bin/sh
# Runs while the image is built: fills the form cache, so that a container compiles nothing.
set -eu
scratch=$(mktemp -d)
cd "$scratch"
femconvex doctor
femconvex demo cauchy -o cauchy
for demo in /opt/femconvex/demos/*.py; do
    # The paper's figures are a study, and too long to run here.
    [ "${demo##*/}" = paper_figures.py ] || python "$demo"
done
# The forms of --assembly ufl do not depend on the aperture, so a small scan of the default band serves.
cat > scene.toml << 'END'
x = { min = -0.2, max = 0.2, count = 7 }
y = { min = -0.2, max = 0.2, count = 7 }

[[target]]
shape = "sphere"
c = 2
centre = [0, 0, -0.7]
radius = 0.1
END
femconvex simulate scene.toml -o scan.npz
femconvex invert scan.npz -o result --assembly ufl --no-refine
cd /
rm -rf "$scratch"

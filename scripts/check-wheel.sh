#!/usr/bin/env bash
# Builds an sdist and a wheel from it, installs the wheel in a new environment, and uses it from an empty
# folder as a newcomer would. Run `make setup` first. It leaves nothing behind.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD python=$PWD/.venv/bin/python
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

quietly() {
    "$@" >"$work/log" 2>&1 || {
        cat "$work/log" >&2
        return 1
    }
}

# Built from a copy, since an egg-info left by an earlier build can supply files that setup.cfg has lost.
mkdir "$work/source" "$work/empty"
git ls-files -z --cached --others --exclude-standard |
    tar --null --files-from - --ignore-failed-read -c | tar -x -C "$work/source"
quietly "$python" -m build --outdir "$work/dist" "$work/source"
wheel=$(echo "$work"/dist/*.whl)

# The package's meshes are a link to meshes/, whose generator is the one file that is not shipped.
rm "$work/source/meshes/generate.py"
"$python" -m zipfile --extract "$wheel" "$work/unpacked"
if ! diff --recursive --brief "$work"/{source,unpacked}/hpcmf >&2; then
    echo "The wheel differs from the source. Add any file that it lacks to package_data in setup.cfg." >&2
    exit 1
fi

"$python" -m venv --without-pip "$work/env"
quietly "$python" -m pip --python "$work/env/bin/python" install --no-compile "${wheel}[mpich,fenicsx,report]" gmsh meshio

# Nothing may come from the checkout, from its environment, or from code compiled earlier.
cd "$work/empty"
unset PYTHONPATH PYTHONDONTWRITEBYTECODE VIRTUAL_ENV
export PATH="$work/env/bin:/usr/local/bin:/usr/bin:/bin" XDG_CACHE_HOME="$work/cache"
hpcmf init diffusion --kind diffusion >/dev/null
hpcmf init cylinders --kind cylinders >/dev/null
# Setting up the finer meshes would take longer than all the rest.
printf '\n[arguments]\nmodels = ["medium-none", "coarse-both", "coarse-none"]\n' >>cylinders/campaign.toml
timeout 600 hpcmf run diffusion/campaign.toml --workers 2 --budget 1e6
timeout 600 hpcmf run cylinders/campaign.toml --workers 2 --budget 50
python - <<'PYTHON'
import hpcmf

# The problems' own tests judge their accuracy. These ranges only show that the right equations were solved.
for kind, output, low, high in ("diffusion", "u_squared", 0.05, 0.07), ("cylinders", "drag1", 5, 7):
    result = hpcmf.load(f"{kind}/runs/campaign")
    assert result.state == "complete" and low < result.mean[output] < high, result
PYTHON
hpcmf report diffusion/runs/campaign
grep -q '<img' diffusion/runs/campaign/report.html

mkdir tutorial && cd tutorial
quietly timeout 900 python "$root/tests/docs/examples.py" "$root/docs/bracket.md"
python - <<'PYTHON'
import meshio
import numpy as np

import hpcmf

# Along the arm's upper edge, away from its ends, beam theory gives 6 F (100 − x) / (25² t).
read = meshio.read("stress.xdmf")
x, y, _ = read.points.T
edge = np.isclose(y, 80) & (50 < x) & (x < 80)
beam = 6 * 800 * np.exp(-(0.1**2) / 2) * (100 - x[edge]) / 25**2 * np.log(5.3 / 4.7) / 0.6
assert edge.sum() > 2 and np.allclose(read.point_data["mean(stress)"][edge], beam, rtol=0.03)

# 20,000 plain samples on the medium mesh give a probability of 0.018 ± 0.001, and a sag that varies by 14.8%.
# The sag is proportional to the force, which varies by 10%, so the force's index is (10 / 14.8)².
for name, key, known in ("bracket", "P(sag > 1.5)", 0.018), ("causes", "first(sag, force)", 0.46):
    result = hpcmf.load(f"runs/{name}")
    low, high = result.interval(0.999)[key]
    assert result.state == "complete" and low < known < high and result.stderr[key] < known, result
PYTHON
echo "$(basename "$wheel") works."

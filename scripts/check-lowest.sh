#!/usr/bin/env bash
# Runs campaigns with the lowest version of each dependency that setup.cfg allows. Run `make setup` first.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-$PWD/.venv/bin/python}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"$python" - >"$work/lowest.txt" <<'PYTHON'
import configparser

(setup := configparser.ConfigParser()).read("setup.cfg")
extras = [setup["options.extras_require"][name] for name in ("mpich", "report", "surrogates", "umbridge")]
print("".join([setup["options"]["install_requires"], *extras]).replace(">=", "=="))
PYTHON
"$python" -m venv --without-pip "$work/env"
"$python" -m pip --python "$work/env/bin/python" install --quiet --no-compile --prefer-binary --requirement "$work/lowest.txt"

unset PYTHONDONTWRITEBYTECODE # or each process would compile SciPy again
export PYTHONPATH=$PWD PATH="$work/env/bin:$PATH" no_proxy=127.0.0.1
cp scripts/lowest/* "$work"
cd "$work"
timeout 600 python campaigns.py
echo "The lowest versions work:" $(cat lowest.txt)

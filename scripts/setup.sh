#!/usr/bin/env bash
# Builds .venv with MPICH, FEniCSx and the development tools. PYTHON=/path/to/python picks the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

# A version manager's shim can be on PATH and still fail, so each candidate is tried by running it.
usable() {
    "$1" -c 'import ensurepip, os, sys, sysconfig, venv
headers = os.path.join(sysconfig.get_paths()["include"], "Python.h")
sys.exit(sys.version_info < (3, 12) or not os.path.exists(headers))' >/dev/null 2>&1
}

find_python() {
    local versions="${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}/versions"
    local candidates=(python3.12 python3.13 python3 python "$versions"/3.1[2-9]*/bin/python python3.14)
    [ -z "${PYTHON:-}" ] || candidates=("$PYTHON")
    for candidate in "${candidates[@]}"; do
        if usable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    echo "No Python 3.12 or newer with venv and C headers was found; FEniCSx needs one." >&2
    echo "Install it ('apt install python3.12-venv python3.12-dev', 'pyenv install 3.12' or" >&2
    echo "'conda create -n py python=3.12'), then run 'make setup', adding PYTHON=/path/to/python if needed." >&2
    return 1
}

if ! command -v "${CC:-cc}" >/dev/null; then
    echo "No C compiler was found; FEniCSx compiles its forms with one. Run 'apt install gcc'." >&2
    exit 1
fi
if ! usable .venv/bin/python; then
    python=$(find_python)
    "$python" -m venv --clear .venv
fi
# The pip that comes with Python 3.12 takes twice as long over these packages as a recent one.
.venv/bin/python -m pip install --quiet --disable-pip-version-check 'pip>=25'
.venv/bin/python -m pip install -qq --disable-pip-version-check --no-compile \
    --editable '.[mpich,fenicsx,report,surrogates,umbridge,dev]'
# pip would compile on one core, and the packages' own tests too. Like pip, pass over files that do not compile.
.venv/bin/python -m compileall -qq -j0 -x '/tests/' .venv/lib || true
touch .venv/.installed

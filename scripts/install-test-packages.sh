#!/usr/bin/env bash
# Installs the Debian packages that the tests of clusters and simulators need. The tests start private daemons of their own,
# so the system's services are neither started nor enabled. Running it again does nothing.
#
# Open MPI is a second library to test against. mpi4py prefers the MPICH inside .venv, so it is used only
# on request: MPI4PY_LIBMPI=libmpi.so.40 mpiexec.openmpi ...
set -euo pipefail

missing=()
gmsh_needs=(libfontconfig1 libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1)
for package in calculix-ccx gcc iproute2 mawk munge ngspice openmpi-bin procps \
    slurm-client slurmctld slurmd "${gmsh_needs[@]}"; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
    echo "Installing ${missing[*]} needs root and apt-get. Without them the tests that use them are skipped." >&2
    exit 1
fi

# Package scripts ask this file whether they may start a service; 101 means no.
policy=/usr/sbin/policy-rc.d
if [ ! -e "$policy" ]; then
    trap 'rm -f "$policy"' EXIT
    printf '#!/bin/sh\nexit 101\n' >"$policy"
    chmod +x "$policy"
fi

export DEBIAN_FRONTEND=noninteractive
apt-get -o DPkg::Lock::Timeout=300 update -qq
apt-get -o DPkg::Lock::Timeout=300 install -qq -y --no-install-recommends "${missing[@]}" >/dev/null

if [ -d /run/systemd/system ]; then
    for package in "${missing[@]}"; do
        case $package in munge | slurmctld | slurmd) systemctl disable --now "$package" ;; esac
    done
fi

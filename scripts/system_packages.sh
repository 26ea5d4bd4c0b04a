#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that set-up needs and this machine lacks, or names them.
# Usage: system_packages.sh PYTHON wheels|sourced
set -euo pipefail

python=$1
ros=$2

# What `readelf -d` lists for Open3D 0.20 beyond the C++ runtime, and OpenMP for 0.18 and 0.19.
declare -A package_of=(
    [libEGL.so.1]=libegl1
    [libGL.so.1]=libgl1
    [libX11.so.6]=libx11-6
    [libgomp.so.1]=libgomp1
    [libidn2.so.0]=libidn2-0
    [libudev.so.1]=libudev1
    [libusb-1.0.so.0]=libusb-1.0-0
)

missing_packages() {
    "$python" -c 'import ensurepip' 2>/dev/null || echo "python$version-venv"
    local libraries library
    libraries=$(PATH=$PATH:/sbin:/usr/sbin ldconfig -p)
    for library in "${!package_of[@]}"; do
        [[ $libraries == *"$library "* ]] || echo "${package_of[$library]}"
    done
    PATH=$PATH:/sbin:/usr/sbin command -v ip >/dev/null || echo iproute2 # a test joins two network namespaces
    command -v Xvfb >/dev/null || echo xvfb # a test opens the viewer's window
    if [[ $ros == wheels ]]; then # scripts/messages has to be compiled
        command -v c++ >/dev/null || echo g++
        command -v cmake >/dev/null || echo cmake
        [[ -f $include/Python.h ]] || echo "python$version-dev"
    fi
}

version=$("$python" -c 'import sysconfig; print(sysconfig.get_python_version())')
include=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
mapfile -t missing < <(missing_packages | sort)
((${#missing[@]})) || exit 0

as_root=()
((EUID == 0)) || as_root=(sudo -n)
if ! "${as_root[@]}" apt-get --version >/dev/null 2>&1; then
    echo "setup: system packages are missing. Install them (or your distribution's equivalents) and run again:" >&2
    echo "    sudo apt-get install ${missing[*]}" >&2
    exit 1
fi

echo "setup: installing ${missing[*]}"
# One unreachable third-party source fails the update, though the lists that matter arrived.
"${as_root[@]}" apt-get update -qq || echo 'setup: apt-get update failed; trying the lists at hand' >&2
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}"

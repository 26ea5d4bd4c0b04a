#!/usr/bin/env bash
# Builds a message package into a virtual environment that holds the ROS 2 wheels.
# Usage: build_messages.sh VENV PACKAGE_FOLDER
set -euo pipefail

venv=$(realpath "$1")
package=$(realpath "$2")
python=$venv/bin/python
build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT

# The wheels' CMake files name include folders of the machine that built them.
python_include=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
numpy_include=$("$python" -c 'import numpy; print(numpy.get_include())')
sed -i -E \
    -e "s|/opt/python/[^;\"]*/numpy/_?core/include|$numpy_include|g" \
    -e "s|/opt/python/cp[^;\"]*/include/python3\.[0-9]+|$python_include|g" \
    "$venv"/share/*/cmake/*generator_pyExport.cmake

export AMENT_PREFIX_PATH=$venv PATH=$venv/bin:$PATH
if ! {
    cmake -S "$package" -B "$build" -Wno-dev -DBUILD_TESTING=OFF -DCMAKE_BUILD_TYPE=Release \
        -DCMAKE_PREFIX_PATH="$venv" -DCMAKE_INSTALL_PREFIX="$venv" -DPython3_EXECUTABLE="$python" &&
        cmake --build "$build" --parallel "$(nproc)" &&
        cmake --install "$build"
} >"$build/log" 2>&1; then
    cat "$build/log" >&2
    echo "setup: could not build $package" >&2
    exit 1
fi

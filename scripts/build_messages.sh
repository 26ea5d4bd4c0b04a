#!/usr/bin/env bash
# Builds the packages in scripts/messages into a virtual environment that holds the ROS 2 wheels.
# Usage: build_messages.sh VENV
set -euo pipefail

venv=$(realpath "$1")
messages=$(realpath "$(dirname "$0")/messages")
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
build_package() {
    local name=$1 source=$build/$1
    cp -r "$messages/$name" "$source" &&
        cp "$messages/CMakeLists.txt" "$source" &&
        sed "s/@PACKAGE@/$name/" "$messages/package.xml.in" >"$source/package.xml" &&
        cmake -S "$source" -B "$source/build" -Wno-dev -DPACKAGE="$name" -DBUILD_TESTING=OFF \
            -DCMAKE_PREFIX_PATH="$venv" -DCMAKE_INSTALL_PREFIX="$venv" -DPython3_EXECUTABLE="$python" &&
        cmake --build "$source/build" &&
        cmake --install "$source/build"
}

# Side by side, since most of one build is serial.
declare -A job_of
for folder in "$messages"/*/; do
    name=$(basename "$folder")
    build_package "$name" >"$build/$name.log" 2>&1 &
    job_of[$name]=$!
done
status=0
for name in "${!job_of[@]}"; do
    wait "${job_of[$name]}" && continue
    cat "$build/$name.log" >&2
    echo "setup: could not build $name" >&2
    status=1
done
exit "$status"

#!/usr/bin/env bash
# Builds the package with colcon in a temporary workspace, and checks what ROS would find there.
set -euo pipefail

root=$(realpath "$(dirname "$0")/..")
workspace=$(mktemp -d)
trap 'rm -rf "$workspace"' EXIT
cd "$workspace"

fail() {
    echo "colcon check: $1" >&2
    exit 1
}

"$root/.venv/bin/colcon" build --base-paths "$root" >build.log 2>&1 || fail "the build failed: $(<build.log)"
built=$(echo install/*/)
[[ $built == install/robust_perception/ ]] || fail "expected one package, but built $built"

prefix=$workspace/install/robust_perception
[[ -f $prefix/share/ament_index/resource_index/packages/robust_perception ]] || fail 'not in the ament index'
for executable in robust-perception image_matching_node loop_closure_node mapping_node match_estimation_node place_matching_node scan_registration_node; do
    [[ -x $prefix/lib/robust_perception/$executable ]] || fail "$executable is not in lib/robust_perception"
done
for shared in package.xml launch config; do
    diff -r -x __pycache__ "$root/$shared" "$prefix/share/robust_perception/$shared" ||
        fail "$shared was not installed to share/robust_perception"
done
# A folder without __init__.py imports from the source tree but is left out of an installation.
diff -r -x __pycache__ "$root/robust_perception" "$(find "$prefix" -path '*-packages/robust_perception')" ||
    fail 'the installed modules differ from the source tree'
echo 'colcon check: executables, modules, launch and config files are installed'

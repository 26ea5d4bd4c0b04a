#!/usr/bin/env bash
# Fills .venv with this package, its tools and, unless one is sourced, ROS 2 (docs/install.md).
# Usage: setup.sh [EXTRA...], the extras of setup.py to install besides `dev`.
set -euo pipefail

cd "$(dirname "$0")/.."
venv=$PWD/.venv
python=$venv/bin/python

# Two runs at once would install over each other.
exec {lock}<scripts
flock "$lock"
# pip turns Ctrl-C into an ordinary failure, after which bash would carry on.
trap 'exit 130' INT

# step NAME INPUTS COMMAND...: runs the command unless it has already finished with these inputs.
step() {
    local stamp=$venv/stamps/$1 inputs=$2
    [[ -f $stamp && $(<"$stamp") == "$inputs" ]] && return
    echo "setup: $1"
    rm -f "$stamp"
    "${@:3}"
    mkdir -p "$venv/stamps"
    echo "$inputs" >"$stamp"
}

digest() {
    find "$@" -type f -print0 | LC_ALL=C sort -z | xargs -0 cat | sha256sum
}

pip_install() {
    "$python" -m pip install --quiet --disable-pip-version-check --no-compile \
        --constraint "$venv/constraints.txt" "$@"
}

create_venv() {
    rm -rf "$venv"
    if [[ $ros == sourced ]]; then
        "$base_python" -m venv --system-site-packages "$venv"
        # The installation's messages and its scipy were compiled against this numpy.
        "$python" -c 'import numpy; print(f"numpy=={numpy.__version__}")' >"$venv/constraints.txt"
        # Ubuntu 22.04's pip builds with the system's setuptools, too old for an editable wheel.
        pip_install 'pip>=23'
    else
        "$base_python" -m venv "$venv"
        cp "$wheels" "$venv/constraints.txt"
    fi
    touch "$venv/COLCON_IGNORE"
}

# A killed pip can leave a half-written package that it later takes for installed, so the
# environment counts as finished again only once pip has ended by itself.
install_packages() {
    local status=0
    mv "$venv/stamps/environment" "$venv/stamps/environment.busy"
    pip_install "$@" || status=$?
    ((status > 128)) || mv "$venv/stamps/environment.busy" "$venv/stamps/environment"
    return "$status"
}

# Faster than pip's compiling: on every core, and without the bulk that is never imported.
# Some packages ship templates named .py, so a failure here means nothing.
compile_modules() {
    local unused='site-packages/(.*/)?(tests|examples|plotly/graph_objs|jedi|IPython|prompt_toolkit|docutils|mypyc?|pygments/lexers)/'
    "$python" -m compileall -qq -j 0 -x "$unused" "$venv"/lib/python3*/site-packages || true
}

check_imports() {
    "$python" -c '
import open3d, rclpy.lifecycle
import diagnostic_msgs.msg, nav_msgs.msg, rosgraph_msgs.msg, sensor_msgs.msg, std_srvs.srv, visualization_msgs.msg
from rclpy.type_support import check_for_type_support
from tf2_msgs.msg import TFMessage
check_for_type_support(TFMessage)'
}

if [[ ${ROS_VERSION:-} == 1 ]]; then
    echo 'setup: ROS 1 is sourced, and its messages would shadow those of ROS 2. Use a shell without it.' >&2
    exit 1
fi
ros=wheels
[[ -z ${ROS_DISTRO:-} || -z ${AMENT_PREFIX_PATH:-} ]] || ros=sourced

# An interpreter chosen once with PYTHON= stays chosen.
origin="$venv $ros ${ROS_DISTRO:-}"
if [[ -z ${PYTHON:-} && -x $python && $(cat "$venv/stamps/environment" 2>/dev/null) == "$origin "* ]]; then
    export PYTHON=$python
fi
base_python=$(scripts/find_python.sh "$ros")
scripts/system_packages.sh "$base_python" "$ros"

requirements=(--editable '.[dev]')
pins=
if [[ $ros == wheels ]]; then
    wheels=scripts/ros-wheels-$("$base_python" -c 'import sys; print("kilted" if sys.version_info < (3, 12) else "jazzy")').txt
    requirements+=(--requirement "$wheels")
    pins=$(digest "$wheels")
fi

step environment "$origin $base_python $pins" create_venv
step packages "$(digest setup.py requirements.txt package.xml)" install_packages "${requirements[@]}"
if [[ $ros == wheels ]]; then
    step messages "$(digest scripts/messages)" scripts/build_messages.sh "$venv"
fi
step bytecode "$(digest setup.py requirements.txt)" compile_modules
step imports "$(digest setup.py requirements.txt scripts/setup.sh)" check_imports
step kernels "$(digest robust_perception -name '*.py')" "$venv/bin/robust-perception" compile
for extra in "$@"; do
    step "$extra" "$(digest setup.py)" install_packages --editable ".[$extra]"
    if [[ $extra == bench ]]; then
        # Its own requirements would put a second Open3D over ours, and an older numpy.
        step kiss-slam 0.0.2 install_packages --no-deps kiss-slam==0.0.2 map-closures==2.2.0
    fi
done

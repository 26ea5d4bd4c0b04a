#!/usr/bin/env bash
# Prints the interpreter to build .venv from: $PYTHON if set, else the first that suits.
# Usage: find_python.sh wheels|sourced
set -euo pipefail

if [[ $1 == sourced ]]; then
    check='import rclpy'
    candidates=(/usr/bin/python3 python3)
    need="a Python that imports rclpy from the sourced ROS ($ROS_DISTRO)"
else
    check='import sys; assert (3, 10) <= sys.version_info < (3, 13)'
    # pyenv's shims refuse to run a version that is installed but not selected.
    candidates=(python3 python3.11 python3.12 python3.10 "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[0-2].*/bin/python)
    need='Python 3.10 to 3.12, the versions with ROS 2 wheels, or else a sourced ROS 2'
fi
[[ -z ${PYTHON:-} ]] || candidates=("$PYTHON")

# Looking through an active virtual environment gives the same answer with and without it.
base='import os, sys; print(os.path.realpath(sys._base_executable))'
for candidate in "${candidates[@]}"; do
    "$candidate" -c "$check; $base" 2>/dev/null && exit 0
done
echo "setup: need $need." >&2
echo "setup: tried ${PYTHON:-the usual places}. Name an interpreter with: make setup PYTHON=/path/to/python" >&2
exit 1

"""Libraries and message packages that an installation may lack."""

import platform
import shlex
import sys
from functools import cache
from importlib import import_module
from types import ModuleType

from robust_perception.errors import InputError

_OPEN3D_LIBRARIES = 'libegl1 libgl1 libgomp1 libidn2-0 libudev1 libusb-1.0-0 libx11-6'


@cache
def optional(module: str) -> ModuleType | None:
    try:
        return import_module(module)
    except (ImportError, AttributeError):
        return None


def required(module: str, needed_for: str, package: str = '', if_broken: str = '') -> ModuleType:
    """Or else a refusal that says how to install it. `package` is its name for pip, if that differs."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        cause = f'is not installed ({error}). Run: {pip_command(package or module)}'
    except (ImportError, OSError) as error:
        cause = f'fails to load ({error}){if_broken}'
    raise InputError(f'{module} is needed for {needed_for}, but {cause}')


def open3d(needed_for: str) -> ModuleType:
    # The default build for x86-64 also carries CUDA, and the other machines have no second one.
    package = 'open3d-cpu' if platform.machine() == 'x86_64' else 'open3d'
    return required('open3d', needed_for, package, f'. Run: sudo apt install {_OPEN3D_LIBRARIES}')


def pip_command(package: str) -> str:
    """For this interpreter. It keeps numpy, which ROS's messages and apt's scipy were compiled against."""
    words = [sys.executable, '-m', 'pip', 'install', package, f'numpy=={import_module("numpy").__version__}']
    if sys.prefix != sys.base_prefix:
        return shlex.join(words)
    # Ubuntu 24.04 asks for this even in the user's own folder, and 22.04's pip does not know it as a flag.
    return f'PIP_BREAK_SYSTEM_PACKAGES=1 {shlex.join(words)} --user'

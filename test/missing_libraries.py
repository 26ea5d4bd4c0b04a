"""Child processes that lack a library."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest


@contextmanager
def children_without(module):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        Path(folder, f'{module}.py').write_text(f'raise ModuleNotFoundError("No module named {module}")')
        patch.setenv('PYTHONPATH', folder, prepend=os.pathsep)
        yield

import os
from pathlib import Path

import pytest

# Humble always checks the type of each field of a message, and later releases only on request.
os.environ['ROS_PYTHON_CHECK_FIELDS'] = '1'


@pytest.fixture(scope='session')
def data():
    """The folder of public data sets (docs/data.md). Tests that need it skip where it is absent."""
    default = Path(__file__).resolve().parents[2] / 'shared' / 'data'
    folder = Path(os.environ.get('ROBUST_PERCEPTION_DATA', default))
    if not folder.is_dir():
        pytest.skip(f'no data at {folder}: set ROBUST_PERCEPTION_DATA')
    return folder

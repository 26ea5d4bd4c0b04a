import os

import pytest

from benchmarks.data import data_folder

# Humble always checks the type of each field of a message, and later releases only on request.
os.environ['ROS_PYTHON_CHECK_FIELDS'] = '1'


@pytest.fixture(scope='session')
def data():
    """The folder of public data sets (docs/data.md). Tests that need it skip where it is absent."""
    return data_folder(pytest.skip)

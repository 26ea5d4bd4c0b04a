"""Where the public data sets are."""

import os
from collections.abc import Callable
from pathlib import Path


def data_folder(skip: Callable[[str], object] = print) -> Path | None:
    """The folder of data sets, or None where it is absent, after telling `skip` why."""
    default = Path(__file__).resolve().parents[2] / 'shared' / 'data'
    folder = Path(os.environ.get('ROBUST_PERCEPTION_DATA', default))
    if not folder.is_dir():
        skip(f'Skipped: no data at {folder}. Set ROBUST_PERCEPTION_DATA.')
        return None
    return folder

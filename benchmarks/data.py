"""Where the public data sets are."""

import os
from pathlib import Path


def data_folder() -> Path | None:
    """The folder of data sets, or None, with a printed note, where it is absent."""
    default = Path(__file__).resolve().parents[2] / 'shared' / 'data'
    folder = Path(os.environ.get('ROBUST_PERCEPTION_DATA', default))
    if not folder.is_dir():
        print(f'Skipped: no data at {folder}. Set ROBUST_PERCEPTION_DATA.')
        return None
    return folder

"""ROS refuses to start without its log file, which a read-only or full home folder cannot hold."""

import os
import tempfile
from pathlib import Path

WITHOUT_LOG_FILE = '--ros-args', '--disable-external-lib-logs'


def log_folder_fault() -> str:
    """Empty if a log file can be kept."""
    home = os.environ.get('ROS_HOME') or '~/.ros'
    folder = os.path.expanduser(os.environ.get('ROS_LOG_DIR') or f'{home}/log')
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
            trial.write(b'room')
    except OSError as error:
        return f'no log file is kept, as {folder} cannot be written ({error.strerror}): set ROS_LOG_DIR'
    return ''

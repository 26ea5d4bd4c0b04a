"""Which files make up a bag."""

import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from robust_perception.errors import InputError
from robust_perception.io.files import read_bytes
from robust_perception.io.yaml_text import yaml_documents

METADATA = 'metadata.yaml'
_STORAGE_NAME = re.compile(r'([^.].*?)(?:_(\d+))?\.(?:db3|mcap|bag|bag\.active)(?:\.zstd)?')
_DATE = re.compile(r'\d{4}(-\d\d){5}')


class Listing(NamedTuple):
    files: list[Path]
    damage: list[str]
    messages: int = 0  # As the metadata states it.


def list_files(path: Path) -> Listing:
    if not path.is_dir():
        path.stat()
        return _list_folder(path.parent, path) if path.suffix == '.yaml' else Listing([path], [])
    return _list_folder(path, path / METADATA)


def is_storage_name(name: str) -> bool:
    return bool(_STORAGE_NAME.fullmatch(name))


def _list_folder(folder: Path, metadata: Path) -> Listing:
    if not metadata.is_file():
        files, damage = _discover(folder)
        if not any('.bag' in each.suffixes for each in files):
            damage.insert(0, f'{METADATA} is missing, as when a recording is interrupted.')
        return Listing(files, damage)
    try:
        names, count = _read_metadata(metadata)
    except (LookupError, TypeError, ValueError, OSError):
        if metadata.name != METADATA:
            raise InputError('it is not the metadata of a bag') from None
        files, damage = _discover(folder)
        return Listing(files, [f'{METADATA} cannot be read, so the files beside it are taken.', *damage])
    found = {name: _either_form(folder / name) for name in names}
    files = list(dict.fromkeys(each for each in found.values() if each))
    if not files:
        files, damage = _discover(folder, f'the files that {metadata.name} lists are missing')
        return Listing(files, [f'{METADATA} lists other files than the folder has.', *damage], count)
    damage = [f'{name} is missing.' for name, each in found.items() if not each]
    # A list that was cut short, or written before the last split, is still good YAML.
    listed, series = {each.name.removesuffix('.zstd') for each in files}, _series(files[0].name)
    for each in _storage_files(folder):
        if each.name.removesuffix('.zstd') not in listed and _series(each.name) == series and _number(each):
            files.append(each)
            damage.append(f'{each.name} is not listed in {METADATA}, and is read too.')
    return Listing(files, damage, count)


def _read_metadata(path: Path) -> tuple[list[str], int]:
    (document,) = yaml_documents(read_bytes(path, 'bytes of settings'))
    content = document['rosbag2_bagfile_information']
    if not isinstance(content['relative_file_paths'], list):
        raise TypeError
    # Before version 4 the paths began with the folder's name. None may lead out of the folder.
    names = [PureWindowsPath(each).name for each in content['relative_file_paths']]
    count = content.get('message_count')
    return names, count if isinstance(count, int) else 0


def _either_form(path: Path) -> Path | None:
    forms = path, path.with_name(path.name.removesuffix('.zstd')), Path(f'{path}.zstd')
    return next((each for each in forms if each.is_file()), None)


def _storage_files(folder: Path) -> list[Path]:
    """A recorder that dies while compressing a file leaves both forms, and the plain one is whole."""
    files = {each for each in folder.iterdir() if is_storage_name(each.name) and each.is_file()}
    files -= {Path(f'{each}.zstd') for each in files}
    return sorted(files, key=lambda each: (_number(each) or 0, each.name))


def _discover(
    folder: Path, lack: str = 'it holds no .db3, .mcap or .bag file'
) -> tuple[list[Path], list[str]]:
    files = _storage_files(folder)
    if not files:
        inner = sorted(each.parent.name for each in folder.glob(f'*/{METADATA}'))
        raise InputError(lack + (f'; the bags inside it are {_some(inner)}' if inner else ''))
    numbers = [_number(each) for each in files]
    if len({_series(each.name) for each in files}) > 1 or len(set(numbers)) < len(files):
        raise InputError(f'it holds several recordings, so name one: {_some([each.name for each in files])}')
    return files, [
        f'The files between {before.name} and {after.name} are missing.'
        for before, after, low, high in zip(files, files[1:], numbers, numbers[1:], strict=False)
        if (high or 0) - (low or 0) > 1
    ]


def _series(name: str) -> str:
    """What the parts of one recording share. ROS 1 puts the date of each into its name."""
    match = _STORAGE_NAME.fullmatch(name)
    return _DATE.sub('', match[1]) if match else name


def _number(path: Path) -> int | None:
    match = _STORAGE_NAME.fullmatch(path.name)
    return int(match[2]) if match and match[2] else None


def _some(names: list[str]) -> str:
    return ', '.join(names[:10]) + (', ...' if len(names) > 10 else '')

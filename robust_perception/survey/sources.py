"""Which scans the user's files and folders hold, and what to call them."""

import os
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from robust_perception.errors import InputError
from robust_perception.io.clouds.reader import EXTENSIONS, count_scans
from robust_perception.io.files import naming_failures

# Beside clouds in other formats, these are notes and tables of poses.
_ANY_TEXT = ('.txt', '.csv', '.tsv', '.dat')


class ScanSource(NamedTuple):
    name: str
    path: Path
    part: int = 0
    """Which of the file's scans."""


def find_files(arguments: Sequence[str], ignored: Collection[str] = ()) -> tuple[list[Path], list[Path]]:
    """The clouds, each once, and the text files passed over. `ignored` has real paths to skip in folders."""
    files: dict[str, Path] = {}
    passed_over = []
    for argument in arguments:
        with naming_failures('read', argument):
            found, notes = (
                _listed(Path(argument), ignored) if os.path.isdir(argument) else ([Path(argument)], [])
            )
        passed_over += notes
        for path in found:
            files.setdefault(os.path.realpath(path), path)
    return list(files.values()), [path for path in passed_over if os.path.realpath(path) not in files]


def _listed(folder: Path, ignored: Collection[str]) -> tuple[list[Path], list[Path]]:
    files = [
        path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in EXTENSIONS
        and not (path.name.startswith('.') or path.is_dir() or os.path.realpath(path) in ignored)
    ]
    if not files:
        raise InputError(f'the folder itself holds no cloud ({" ".join(EXTENSIONS)})')
    clouds = [path for path in files if path.suffix.lower() not in _ANY_TEXT] or files
    return clouds, [path for path in files if path not in clouds]


def sources_in(files: Sequence[Path]) -> list[ScanSource]:
    sources = []
    for path, name in zip(files, _names(files), strict=True):
        try:
            count = count_scans(path)
        except InputError:
            if len(files) == 1:
                raise
            count = 1  # Reading it fails again, and is reported then.
        sources += [
            ScanSource(f'{name}#{part + 1}' if count > 1 else name, path, part) for part in range(count)
        ]
    if len(sources) < 2:
        raise InputError(f'a survey needs at least two scans, and got only {sources[0].name}')
    return sources


def _names(files: Sequence[Path]) -> list[str]:
    """Each file's name, with as many of its folders as tell it from the others."""
    paths = [Path(os.path.abspath(path)).parts for path in files]
    depths = [1] * len(paths)
    while True:
        names = [os.path.join(*parts[-depth:]) for parts, depth in zip(paths, depths, strict=True)]
        counts = Counter(names)
        clashes = [
            row for row, name in enumerate(names) if counts[name] > 1 and depths[row] < len(paths[row])
        ]
        if not clashes:  # Through a link, `a/../b` and `b` may be two files.
            return [name if counts[name] == 1 else str(path) for name, path in zip(names, files, strict=True)]
        for row in clashes:
            depths[row] += 1

"""A map as its files: the cloud, and beside it the database and the grid."""

import os
from itertools import count
from pathlib import Path

from robust_perception.errors import InputError
from robust_perception.io.clouds.reader import read_cloud
from robust_perception.io.clouds.writer import float64_warnings, write_cloud
from robust_perception.io.files import naming_failures, replacing_together, write_atomically
from robust_perception.io.grids import write_grid
from robust_perception.io.map_database import SUFFIX, MapContents, write_map_database
from robust_perception.slam.map.assembled import AssembledMap
from robust_perception.slam.map.run_log import read_map

_GRID = '.yaml', '.pgm'


def write_map(cloud: Path, assembled: AssembledMap, contents: MapContents | None) -> list[Path]:
    """Returns the files. With no contents, the database is left as it is."""
    write_cloud(cloud, assembled.cloud.points, intensities=assembled.cloud.intensities)
    write_grid(cloud.with_suffix(_GRID[0]), *assembled.grid)
    if contents:
        write_map_database(cloud.with_suffix(SUFFIX), contents)
    return [cloud, *(cloud.with_suffix(each) for each in (*[SUFFIX] * bool(contents), *_GRID))]


def save_map(
    cloud: Path,
    assembled: AssembledMap,
    contents: MapContents,
    live: Path | None = None,
    *,
    for_ply: str = 'save_file:=map.ply',
) -> str:
    """Returns what was done. Of two different maps the larger keeps the name, and the other gets a number.

    `live` is a database that the robot writes as it drives, which needs no saving.
    """
    with naming_failures('write', cloud):
        if not len(assembled.cloud.points):
            raise InputError('the map is empty')
        cloud.parent.mkdir(parents=True, exist_ok=True)
        if any(os.path.islink(each) for each in _files(cloud)[1:] if each != live):
            raise InputError('a file that goes beside it is a link, which could lead out of the folder')
        if any(each.exists() and not each.is_file() for each in _files(cloud)):
            raise InputError('it, or a file that goes beside it, is not a regular file')
    numbered = (cloud.with_suffix(f'.{number}{cloud.suffix}') for number in count(1))
    spares = (each for each in numbered if not any(map(os.path.islink, _files(each))))
    is_live, remark = cloud.with_suffix(SUFFIX) == live, ''
    match _compared(cloud, assembled, contents):
        case 'larger':
            spare = next(each for each in spares if not _compared(each, assembled, contents))
            cloud, is_live, remark = (
                spare,
                False,
                f', since {cloud.name} holds another map, which may be larger',
            )
        case 'smaller':
            spare = next(each for each in spares if not any(file.exists() for file in _files(each)))
            for old, new in zip(_files(cloud), _files(spare), strict=True):
                with naming_failures('keep', old):
                    if old.exists() and old != live:
                        data = old.read_bytes()
                        was, now = (each.with_suffix(_GRID[1]).name.encode() for each in (cloud, spare))
                        write_atomically(new, data.replace(was, now) if old.suffix == _GRID[0] else data)
            remark = f'; the map that was there is kept as {spare.name}'
    with replacing_together():
        _, *others = write_map(cloud, assembled, None if is_live else contents)
    where = f'in the frame {assembled.frame!r} to {cloud}'
    beside = ', '.join(each.name for each in others)
    saved = f'saved {len(assembled.cloud.points)} points {where}, with {beside}{remark}'
    return '. '.join([saved, *float64_warnings(cloud, assembled.cloud.points, for_ply)])


def _files(cloud: Path) -> list[Path]:
    return [cloud, *map(cloud.with_suffix, (SUFFIX, *_GRID))]


def _compared(cloud: Path, assembled: AssembledMap, contents: MapContents) -> str:
    """Whether the map on disk is `larger` or `smaller` than this one. Empty if this one holds all of it."""
    database = cloud.with_suffix(SUFFIX)
    try:
        if database.exists():
            old = read_map(database)
            holds_all = {each.key for each in old.keyframes} <= {each.key for each in contents.keyframes}
            if holds_all and old.poses.keys() <= contents.poses.keys():
                return ''
            return 'larger' if len(old.poses) > len(contents.poses) else 'smaller'
        if cloud.exists():
            return 'larger' if len(read_cloud(cloud)) > len(assembled.cloud.points) else 'smaller'
    except InputError:  # What cannot be read is left alone.
        return 'larger'
    return 'smaller' if any(each.exists() for each in _files(cloud)) else ''

"""`robust-perception merge`."""

import argparse
import os
from pathlib import Path

from robust_perception.errors import InputError
from robust_perception.estimate import Refusal
from robust_perception.io.files import naming_failures
from robust_perception.report.console import printable
from robust_perception.slam.map.assembled import AssembledMap
from robust_perception.slam.map.merging import merged
from robust_perception.slam.map.run_log import read_map
from robust_perception.slam.map.saving import save_map
from robust_perception.slam.map.settings import MapSettings


def run(options: argparse.Namespace) -> int:
    cloud, inputs = Path(options.output, options.cloud), (options.first, options.second)
    with naming_failures('write in', options.output):
        if os.path.realpath(cloud.with_suffix('.db')) in map(os.path.realpath, inputs):
            raise InputError('its map.db is one of the inputs')
    result = merged(*map(read_map, inputs))
    if isinstance(result, Refusal):
        print(printable(f'{result.status}: {result.reason}'))
        return 1
    assembled = AssembledMap.of(result, 'map', MapSettings()).refined()
    saved = save_map(cloud, assembled, result._replace(poses=assembled.poses), for_ply='--ply')
    print(
        printable(f'ok: {len(assembled.keyframes)} of {len(result.keyframes)} keyframes are linked\n{saved}')
    )
    return 0

"""A survey from start to end."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.poses import transform
from robust_perception.scans.settings import ScanSettings
from robust_perception.survey.adjustment import Adjustment, in_own_frames
from robust_perception.survey.findings import cautions, pair_verdicts, why_unplaced
from robust_perception.survey.outcome import Placed, Survey, Unplaced
from robust_perception.survey.pairs import Pairs, Timed
from robust_perception.survey.placing import place
from robust_perception.survey.sources import ScanSource
from robust_perception.survey.stations import Station, StationLoader, Unusable, common_voxel, merged_cloud
from robust_perception.survey.store import Store

Progress = Callable[[str, int, int, str], object]
"""Takes a stage, how much of how much is done, and a phrase."""


def survey(sources: list[ScanSource], settings: ScanSettings, store: Store, progress: Progress) -> Survey:
    timings: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def timed(stage: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            timings[stage].append(time.perf_counter() - started)

    def searched(joined: int) -> None:
        progress('joining', joined, len(stations), f'{len(pairs.found) + len(pairs.refused)} pairs searched')

    stations, reasons, voxel = _load(sources, StationLoader(settings, store), settings.voxel, progress, timed)
    pairs = Pairs(stations, settings, store, timed)
    placing = place(pairs, searched, timed)
    members = placing.adjustment.members if placing.adjustment else []
    for scan, station in enumerate(stations):
        if scan not in members:
            reasons[station.source] = why_unplaced(pairs, placing, scan)
    result = Survey(
        unplaced=[Unplaced(source, reasons[source]) for source in sources if source in reasons],
        pairs=pair_verdicts(pairs, placing),
        voxel=voxel,
        searches=len(pairs.found) + len(pairs.refused),
        reused=pairs.reused,
        warnings=store.warnings + cautions(pairs, placing),
        timings=timings,
    )
    if placing.adjustment is None:
        return result
    with timed('merge the clouds'):
        return _with_poses(result, pairs, placing.adjustment)


def _load(
    sources: list[ScanSource], loader: StationLoader, voxel: float, progress: Progress, timed: Timed
) -> tuple[list[Station], dict[ScanSource, str], float]:
    """The usable scans, why each other one is not, and the voxel of all."""
    clouds, stations, reasons = {}, [], {}
    originals: dict[str, ScanSource] = {}
    for done, source in enumerate(sources):
        progress('reading', done, len(sources), source.name)
        try:
            with timed('read a scan'):
                cloud = loader.cloud(source, voxel)
            # A copy would double its original's votes.
            if (original := originals.setdefault(cloud.content, source)) != source:
                raise Unusable(f'it is a copy of {original.name}')
            clouds[source] = cloud
        except Unusable as error:
            reasons[source] = str(error)
    progress('reading', len(sources), len(sources), '')
    if not clouds:
        raise InputError(f'no scan is usable. {sources[0].name}: {reasons[sources[0]]}')
    voxel = voxel or common_voxel(list(clouds.values()))
    for source, cloud in clouds.items():
        try:
            with timed('prepare a scan'):
                stations.append(loader.station(source, cloud, voxel))
        except Unusable as error:
            reasons[source] = str(error)
    return stations, reasons, voxel


def _with_poses(result: Survey, pairs: Pairs, adjustment: Adjustment) -> Survey:
    graph, stations = in_own_frames(pairs, adjustment), [pairs.stations[each] for each in adjustment.members]
    assert graph.poses is not None
    supports = np.bincount(graph.edges.ravel(), minlength=len(stations)).tolist()
    placed = [
        Placed(station.source, pose, transform(pose, station.position), support)
        for station, pose, support in zip(stations, graph.poses, supports, strict=True)
    ]
    cloud = merged_cloud(stations, list(graph.poses), result.voxel)
    return replace(result, placed=placed, graph=graph, cloud=cloud, noise_bound=adjustment.belief.noise_bound)

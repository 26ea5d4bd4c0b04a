"""`robust-perception survey`."""

import argparse
import json
import math
import os
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from robust_perception.cli.flags import flag_values
from robust_perception.errors import InputError
from robust_perception.io.files import naming_failures
from robust_perception.progress import redraw_seconds
from robust_perception.report.console import printable, tell, warning
from robust_perception.scans.settings import ScanSettings
from robust_perception.survey.files import OUTPUTS, STORE, write_outputs
from robust_perception.survey.outcome import Survey
from robust_perception.survey.run import survey
from robust_perception.survey.sources import ScanSource, find_files, sources_in
from robust_perception.survey.store import Store


def run(options: argparse.Namespace) -> int:
    started = time.perf_counter()
    settings = ScanSettings.from_values(flag_values(options, ScanSettings))
    with naming_failures('write into', options.output):
        folder = Path(options.output)
    files, notes = _inputs(options.scans, folder)
    sources = sources_in(files)
    with naming_failures('write into', folder):
        if folder.exists() and not folder.is_dir():
            raise InputError('it is not a folder')
        folder.mkdir(parents=True, exist_ok=True)
    with closing(Store(folder / STORE)) as store:
        with closing(_Bars()) as bars:
            result = survey(sources, settings, store, bars.show)
        result.warnings.extend(notes)
        written = write_outputs(folder, result, settings)
    for each in result.warnings:
        tell(warning(each))
    seconds = time.perf_counter() - started
    print(_as_json(result, written, seconds) if options.json else _as_text(result, written))
    return 0 if result.ok else 1


def _inputs(arguments: list[str], folder: Path) -> tuple[list[Path], list[str]]:
    """The cloud files, and a warning for any that are passed over."""
    outputs = {os.path.realpath(folder / name) for name in OUTPUTS}
    files, passed_over = find_files(arguments, outputs if os.path.exists(folder / STORE) else ())
    for path in files + passed_over:
        if os.path.realpath(path) in outputs:
            raise InputError(f'the results would replace {printable(path)}: choose another folder with -o')
    names = ', '.join(path.name for path in passed_over)
    return files, [f'text files beside other clouds are read only if named: {names}'] * bool(names)


class _Bars:
    """One after another, a stage each."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def show(self, stage: str, done: int, total: int, phrase: str) -> None:
        if self._bar is None or self._bar.desc != stage:
            self.close()
            self._bar = tqdm(
                desc=stage,
                total=total,
                miniters=0,
                mininterval=redraw_seconds(),
                bar_format='{desc} |{bar:20}| {n}/{total} scans, {elapsed}{postfix}',
            )
        self._bar.set_postfix_str(printable(phrase), refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _as_text(result: Survey, written: list[Path]) -> str:
    width = max((len(printable(each.source.name)) for each in result.placed), default=0)
    lines = [f'{"ok" if result.ok else "no_consensus"}: {result.summary}']
    for each in result.placed:
        support = f'{each.support} pair{"s" * (each.support > 1)}'
        lines.append(f'placed      {printable(each.source.name):{width}}  supported by {support}')
    lines += [f'not placed  {each.source.name}: {each.reason}' for each in result.unplaced]
    if result.reused:
        lines.append(f'resumed: {result.reused} of {result.searches} pairs were already searched')
    lines.append(f'wrote {", ".join(map(str, written))}')
    return '\n'.join(map(printable, lines))


def _as_json(result: Survey, written: list[Path], seconds: float) -> str:
    def named(source: ScanSource) -> dict[str, Any]:
        return {'scan': source.name, 'file': str(source.path)}

    return json.dumps(
        {
            'ok': result.ok,
            'status': 'ok' if result.ok else 'no_consensus',
            'reason': result.summary,
            'placed': [
                named(each.source) | {'pose': each.pose.tolist(), 'support': each.support}
                for each in result.placed
            ],
            'unplaced': [named(each.source) | {'reason': each.reason} for each in result.unplaced],
            'pairs': [
                pair._asdict() | {'residual': None if math.isnan(pair.residual) else pair.residual}
                for pair in result.pairs
            ],
            'voxel': result.voxel,
            'noise_bound': result.noise_bound,
            'searches': result.searches,
            'reused': result.reused,
            'warnings': result.warnings,
            'files': list(map(str, written)),
            'seconds': seconds,
        }
    )

import runpy
from pathlib import Path

import pytest
import yaml

from robust_perception import InputError
from robust_perception.parameters.declarations import (
    LoopNodeSettings,
    MatchNodeSettings,
    PlaceNodeSettings,
    ScanNodeSettings,
)

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize(
    ('name', 'given', 'expected'),
    [
        ('noise_bound', 1, 1.0),
        ('noise_bound', '1e-06', 1e-6),
        ('noise_bound', None, 0.0),
        ('keypoints', 500.0, 500),
        ('noise_range', [1, '2'], (1.0, 2.0)),
        ('noise_range', (0.1, 0), (0.1, 0.0)),
    ],
)
def test_values_take_their_declared_type(name, given, expected):
    value = getattr(ScanNodeSettings(**{name: given}), name)
    assert value == expected
    assert type(value) is type(expected)


@pytest.mark.parametrize(
    ('name', 'given', 'phrase'),
    [
        ('voxel', -1, 'a number from 0 up'),
        ('voxel', float('nan'), 'a number'),
        ('voxel', float('inf'), 'a number'),
        ('voxel', True, 'a number'),
        ('voxel', 'fine', 'a number'),
        ('keypoints', 500.5, 'a whole number from 100 to 20000'),
        ('method', 'icp', 'one of auto, gnc_mint'),
        ('always_search', 1, 'true or false'),
        ('noise_range', (2, 1), 'the lower first'),
        ('noise_range', '12', 'two numbers'),
        ('noise_range', 3, 'two numbers'),
        ('base_frame', 7, 'text'),
    ],
)
def test_a_refused_value_says_what_is_allowed(name, given, phrase):
    with pytest.raises(InputError, match=f'{name} must be .*{phrase}'):
        ScanNodeSettings(**{name: given})


def test_a_mistyped_name_gets_the_nearest_one():
    with pytest.raises(InputError, match="did you mean 'noise_bound'"):
        ScanNodeSettings.from_values({'noise_bond': 1})


@pytest.mark.parametrize(
    ('node', 'kind'),
    [
        ('scan_registration', ScanNodeSettings),
        ('match_estimation', MatchNodeSettings),
        ('loop_closure', LoopNodeSettings),
        ('place_matching', PlaceNodeSettings),
    ],
)
def test_the_shipped_parameter_file_holds_every_default(node, kind):
    [section] = yaml.safe_load((ROOT / f'config/{node}.yaml').read_text()).values()
    values = section['ros__parameters']
    assert values.keys() == kind.declarations().keys()
    assert kind.from_values(values) == kind()


def test_the_files_written_from_the_declarations_are_current():
    for path, text in runpy.run_path(str(ROOT / 'scripts/write_settings.py'))['generated_files']().items():
        assert path.read_text() == text, 'run scripts/write_settings.py'

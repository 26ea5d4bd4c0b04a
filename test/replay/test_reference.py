import numpy as np
import pytest

from robust_perception.errors import InputError
from robust_perception.replay.reference import Reference

ROWS = [f'{stamp} {stamp * 2} 1.5 0 0 0 0 1' for stamp in (10.0, 10.5, 11.0, 11.5, 15.0, 15.5)]


@pytest.fixture
def read(tmp_path):
    def read(lines):
        (tmp_path / 'truth.tum').write_text('\n'.join(lines))
        return Reference(tmp_path / 'truth.tum')

    return read


def test_it_is_interpolated_but_not_over_a_gap_or_past_its_ends(read):
    found = read(ROWS).at(np.array([9.9, 10, 10.2, 11.5, 11.6, 14.9, 15, 15.5, 15.6]))
    np.testing.assert_allclose(found[:, 0], [np.nan, 20, 20.4, 23, np.nan, np.nan, 30, 31, np.nan])
    np.testing.assert_allclose(read(ROWS).line(11, 15)[:, 0], [22, 23, np.nan, 30])


def test_a_position_of_nan_is_a_gap(read):
    found = read([*ROWS, '10.25 nan nan nan nan nan nan nan']).at(np.array([10, 10.1, 10.75]))
    np.testing.assert_allclose(found[:, 0], [20, np.nan, 21.5])


@pytest.mark.parametrize(
    'lines',
    [
        ['# timestamp tx ty tz qx qy qz qw', *ROWS[::-1], ROWS[0]],
        ['time,x,y,z,qx,qy,qz,qw', *(row.replace(' ', ',') for row in ROWS)],
        [
            'qx qy qz qw x y z stamp',
            *(' '.join(np.array(row.split())[[4, 5, 6, 7, 1, 2, 3, 0]]) for row in ROWS),
        ],
        [row.replace(' ', ';').replace('.', ',') for row in ROWS],
    ],
)
def test_other_spellings_give_the_same(read, lines):
    np.testing.assert_allclose(read(lines).at(np.array([10.25, 15.5])), [[20.5, 1.5, 0], [31, 1.5, 0]])


@pytest.mark.parametrize(
    ('lines', 'cause'),
    [
        (ROWS[:2], 'takes 3 positions'),
        ([*ROWS, '16 1 2'], 'line 7'),
        ([*ROWS, 'nan 1 2 3 0 0 0 1'], 'pose 7: its stamp'),
        ([*ROWS, '16 1e200 2 3 0 0 0 1'], 'pose 7: its position'),
        ([*ROWS, '16 0 0 0 1 5 6 7'], 'pose 7: its quaternion'),
        (['1 0 0 0.5 0 1 0 0 0 0 1 0'] * 4, 'KITTI'),
        ([f'1.7E+09 {x} 0 0 0 0 0 1' for x in range(5)], 'more digits'),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, lines, cause):
    with pytest.raises(InputError, match=f'cannot read .*truth.tum: .*{cause}'):
        read(lines)

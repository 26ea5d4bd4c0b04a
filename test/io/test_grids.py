import numpy as np
import pytest
import yaml

from robust_perception.errors import InputError
from robust_perception.io.grids import write_grid

CELLS = np.array([[0, 100, -1], [-1, 0, 0]], np.int8)


def as_the_map_server_reads(path):
    description = yaml.safe_load(path.read_text())
    magic, size, depth, pixels = (path.parent / description['image']).read_bytes().split(b'\n', 3)
    assert (magic, depth, description['negate'], description['mode']) == (b'P5', b'255', 0, 'trinary')
    width, height = map(int, size.split())
    dark = 1 - np.frombuffer(pixels, np.uint8).reshape(height, width)[::-1].astype(np.float32) / 255
    cells = np.select(
        [dark <= description['free_thresh'], dark >= description['occupied_thresh']], [0, 100], -1
    )
    return cells.tolist(), description['resolution'], description['origin']


@pytest.mark.parametrize('name', ['map', 'a: b #c', '*"it\'s"', '[größe].1', 'two\nlines'])
def test_a_grid_reads_back_under_any_name(tmp_path, name):
    write_grid(tmp_path / f'{name}.yaml', CELLS, np.float64(0.05), (np.float64(-1.5), 2))
    assert as_the_map_server_reads(tmp_path / f'{name}.yaml') == (CELLS.tolist(), 0.05, [-1.5, 2, 0])
    assert {each.name for each in tmp_path.iterdir()} == {f'{name}.yaml', f'{name}.pgm'}


def test_the_old_image_stays_if_the_description_cannot_be_written(tmp_path):
    (tmp_path / 'map.yaml').mkdir()
    (tmp_path / 'map.pgm').write_text('old')
    with pytest.raises(InputError, match='folder'):
        write_grid(tmp_path / 'map.yaml', CELLS, 0.05, (0, 0))
    assert (tmp_path / 'map.pgm').read_text() == 'old'


@pytest.mark.parametrize(
    ('name', 'cells', 'cause'),
    [
        ('map.pgm', CELLS, 'end in .yaml'),
        ('map.yaml', CELLS[:0], 'no cells'),
        ('\udcff.yaml', CELLS, 'UTF-8'),
    ],
)
def test_what_the_server_could_not_read_is_refused(tmp_path, name, cells, cause):
    with pytest.raises(InputError, match=cause):
        write_grid(tmp_path / name, cells, 0.05, (0, 0))
    assert not list(tmp_path.iterdir())

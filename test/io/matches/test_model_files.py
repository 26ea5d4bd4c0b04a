import numpy as np
import pytest

from robust_perception.errors import InputError
from robust_perception.io.matches.model_files import read_model

MATRIX = [[1.5, -2], [0.25, 4e-3]]


@pytest.mark.parametrize(
    ('content', 'expected'),
    [
        (b'{"ok": true, "model": [[1.5, -2], [0.25, 4e-3]]}', MATRIX),
        ('{"model": [1, 2]}\r\n'.encode('utf-16'), [1, 2]),  # As PowerShell redirects it.
        (b'# H\nThe model\n1.5 -2\n\n0.25\t4e-3\n', MATRIX),
        (b'\xef\xbb\xbfa,b\r\n"1.5",-2\r\n0.25,4e-3\r\n,\r\n', MATRIX),
        (b'1,5;-2\n0,25;4e-3', MATRIX),
        (b'[[ 1.5  -2.]\n [0.25\n 4e-3]]', MATRIX),
        (b'[1.5, -2; 0.25, 4e-3]', MATRIX),
        (b'1.5;-2\n0,25;4e-3', MATRIX),
        (b'[1,2;3,4]', [[1, 2], [3, 4]]),
        (b'1,2,3', [1, 2, 3]),
        (b'1\n2\n3\n', [1, 2, 3]),
        (b'7', [7]),
    ],
)
def test_a_model_is_read_as_programs_and_people_write_it(tmp_path, content, expected):
    (path := tmp_path / 'model').write_bytes(content)
    assert read_model(path).tolist() == expected


def test_an_array_is_read(tmp_path):
    np.save(path := tmp_path / 'model.npy', np.array([[1], [2]], 'i2'))
    assert read_model(path).tolist() == [1, 2]


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('{"model": [1, 2', 'not JSON'),
        ('{"ok": true}', 'no "model"'),
        ('{"model": null, "reason": "too few"}', "no model: 'too few'"),
        ('{"model": [[1], "x"]}', 'not an array'),
        ('ok: 12 of 20 measurements agree\n1 2 3', "'ok:' is not a number"),
        ('1 2 3\n4 5', 'row 2 has 2 numbers'),
        ('nothing', 'no numbers'),
    ],
)
def test_a_file_with_no_model_names_the_cause(tmp_path, text, cause):
    (path := tmp_path / 'start').write_text(text)
    with pytest.raises(InputError, match=f'start: .*{cause}'):
        read_model(path)

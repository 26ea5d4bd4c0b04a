import errno
import os

import pytest

from robust_perception.errors import InputError
from robust_perception.io.files import write_atomically


def test_a_new_file_gets_the_usual_mode_and_leaves_nothing_beside_it(tmp_path):
    (tmp_path / 'plain').write_bytes(b'')
    write_atomically(str(tmp_path / 'new'), b'data')
    assert (tmp_path / 'new').read_bytes() == b'data'
    assert (tmp_path / 'new').stat().st_mode == (tmp_path / 'plain').stat().st_mode
    assert sorted(os.listdir(tmp_path)) == ['new', 'plain']


def test_replacing_through_a_link_keeps_the_link_and_the_mode(tmp_path):
    target, link = tmp_path / 'target', tmp_path / 'link'
    target.write_bytes(b'old')
    target.chmod(0o640)
    link.symlink_to(target)
    write_atomically(link, b'new')
    assert link.is_symlink()
    assert target.read_bytes() == b'new'
    assert target.stat().st_mode & 0o777 == 0o640


def test_a_full_disk_keeps_the_old_content(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, 'No space left on device')

    (tmp_path / 'map').write_bytes(b'old')
    monkeypatch.setattr(os, 'fsync', fail)
    with pytest.raises(InputError, match='map: No space left'):
        write_atomically(tmp_path / 'map', b'new')
    assert (tmp_path / 'map').read_bytes() == b'old'
    assert os.listdir(tmp_path) == ['map']


@pytest.mark.parametrize(('name', 'cause'), [('.', 'a folder'), ('gone/a', 'no folder'), ('pipe', 'a pipe')])
def test_a_place_that_cannot_take_a_file_is_refused(tmp_path, name, cause):
    os.mkfifo(tmp_path / 'pipe')
    with pytest.raises(InputError, match=cause):
        write_atomically(tmp_path / name, b'data')

"""A damaged bag gives what it holds, and says so."""

import shutil
import sqlite3
import struct
import tempfile
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from recordings import WRITERS, contents, drive, storage_file

from robust_perception.errors import InputError
from robust_perception.io.bags.compression import ZSTD_MAGIC
from robust_perception.io.bags.reader import Bag

DRIVE = drive(30, 500)


@pytest.fixture(scope='module')
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp('bags')
    return {kind: write(folder / kind, DRIVE) for kind, write in WRITERS.items()}


@pytest.fixture
def recorded(kind, originals, tmp_path):
    """A copy to damage, its last file, and its messages."""
    path = tmp_path / kind
    (shutil.copytree if originals[kind].is_dir() else shutil.copy)(originals[kind], path)
    return path, storage_file(path), contents(path)[0]


def what_is_left(path):
    try:
        found, damage = contents(path)
    except InputError as error:
        return [], [str(error)]
    assert [row[1] for row in found] == sorted(row[1] for row in found)
    return found, damage


@pytest.mark.parametrize('kind', WRITERS)
def test_a_bag_cut_anywhere_gives_only_true_messages_and_more_the_later_the_cut(kind, recorded):
    path, file, whole = recorded
    data, counts = file.read_bytes(), []
    for cut in [*sorted(np.random.default_rng(len(kind)).integers(len(data), size=8)), len(data) - 1]:
        file.write_bytes(data[:cut])
        found, damage = what_is_left(path)
        assert damage
        assert set(found) <= set(whole)
        counts.append(len(found))
    assert counts == sorted(counts)
    if 'by_file' not in kind:  # There the last 128 kB go together.
        assert counts[-1] >= len(whole) - 2


@pytest.mark.parametrize('kind', ['plain.bag', 'plain.mcap', 'unchunked.mcap', 'mcap'])
@pytest.mark.parametrize('zeros', [False, True], ids=['cut', 'zeroed'])
def test_every_message_before_the_cut_is_kept_even_in_a_broken_chunk(recorded, zeros):
    path, file, whole = recorded
    data = file.read_bytes()
    for last in (6, 23, 40):
        cut = data.index(whole[last + 1][2]) + len(whole[last + 1][2]) - 20
        file.write_bytes(data[:cut] + bytes(zeros * 5000))
        assert contents(path)[0] == whole[: last + 1]


@pytest.mark.parametrize('kind', ['sqlite'])
def test_a_cut_database_gives_rows_that_its_tree_no_longer_reaches(recorded):
    path, file, whole = recorded
    data = file.read_bytes()
    small = [row for row in whole if row[0] == '/odom']
    for cut in range(40_000, len(data), 30_011):
        file.write_bytes(data[:cut])
        pages = data[: cut // 4096 * 4096]
        found, damage = contents(path)
        assert {row for row in small if row[2] in pages} <= set(found)
        counted = f'The bag holds {len(found)} of the 61 messages that metadata.yaml lists.'
        assert damage[-1] == counted or found == whole  # The last pages may hold only an index.


@pytest.mark.parametrize('kind', ['plain.bag', 'lz4.bag', 'bz2.bag'])
def test_an_active_ros1_bag_gives_its_open_chunk_too(recorded):
    path, _, whole = recorded
    data = bytearray(path.read_bytes())
    field = data.index(b'index_pos=') + 10
    data[field : field + 8] = bytes(8)
    size = data.rindex(b'\x09\0\0\0size=') + 9  # The last field, which the length of the data follows.
    del data[size + 8 + struct.unpack_from('<I', data, size + 4)[0] :]
    data[size : size + 8] = bytes(8)
    path.with_suffix('.bag.active').write_bytes(data)
    found, damage = contents(path.with_suffix('.bag.active'))
    assert found == whole
    assert 'has no usable index' in damage[0]


@pytest.mark.parametrize('kind', ['bz2.bag', 'lz4.bag', 'plain.mcap', 'zstd.mcap', 'unindexed.mcap'])
@pytest.mark.parametrize('cut', [0, 1], ids=['indexed', 'cut'])
def test_a_corrupt_chunk_costs_only_its_own_messages(recorded, cut):
    path, file, whole = recorded
    data = bytearray(file.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 300] = np.random.default_rng(0).bytes(300)
    file.write_bytes(data[: len(data) - cut])
    found, damage = contents(path)
    assert set(found) < set(whole)
    assert len(found) >= len(whole) - 10
    assert any(' byte ' in sentence for sentence in damage)


@pytest.mark.parametrize('kind', ['plain.bag', 'unchunked.mcap', 'mcap'])
@pytest.mark.parametrize('length', [3, 9_000, 2**31 - 1])
def test_a_false_length_costs_one_message_and_no_memory(kind, recorded, length):
    path, file, whole = recorded
    data = bytearray(file.read_bytes())
    struct.pack_into('<I', data, data.index(whole[24][2]) - (4 if kind == 'plain.bag' else 30), length)
    file.write_bytes(data[:-1])
    tracemalloc.start()
    found, _ = contents(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(whole) - {whole[23], whole[24]} <= set(found) < set(whole)
    assert peak < 5e6


def test_a_chunk_is_not_unpacked_past_the_size_that_it_states(tmp_path):
    path = WRITERS['lz4.bag'](tmp_path / 'a.bag', drive(1, 1_000_000))
    data = bytearray(path.read_bytes())
    struct.pack_into('<I', data, data.index(b'\x09\0\0\0size=') + 9, 1000)
    path.write_bytes(data)
    tracemalloc.start()
    _, damage = contents(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 'it unpacks to more than it should' in damage[0]
    assert peak < 5e6  # The chunk holds 12 MB.


@pytest.mark.parametrize('kind', WRITERS)
def test_random_corruption_raises_nothing_else_and_no_loss_is_silent(recorded):
    path, file, whole = recorded
    data, random = file.read_bytes(), np.random.default_rng(1)
    for length in (1, 4, 4, 200, 5000):
        at = random.integers(len(data) - length)
        file.write_bytes(data[:at] + random.bytes(length) + data[at + length :])
        found, damage = what_is_left(path)
        assert damage or len(found) == len(whole)


@pytest.mark.parametrize('kind', ['sqlite'])
@pytest.mark.parametrize('table', ['messages', 'timestamp_idx'])
def test_a_database_that_lost_the_root_of_a_tree_loses_no_message(recorded, table):
    path, file, whole = recorded
    with closing(sqlite3.connect(file)) as database:
        (root,) = database.execute('SELECT rootpage FROM sqlite_master WHERE name = ?', [table]).fetchone()
    with open(file, 'r+b') as stream:
        stream.seek((root - 1) * 4096)
        stream.write(bytes(4096))
    found, damage = contents(path)
    assert found == whole
    assert 'is damaged' in damage[0]


@pytest.mark.parametrize('kind', ['sqlite'])
def test_a_killed_recorders_write_ahead_log_is_read_and_left_alone(recorded, tmp_path):
    path, file, whole = recorded
    with closing(sqlite3.connect(file)) as database:
        database.execute('PRAGMA journal_mode = WAL')
        database.execute('INSERT INTO messages VALUES (NULL, 2, ?, ?)', [whole[-1][1] + 1, whole[1][2]])
        database.commit()
        killed = shutil.copytree(path, tmp_path / 'killed')
    before = {each: each.read_bytes() for each in killed.iterdir()}
    found, damage = contents(killed)
    assert found == [*whole, ('/odom', whole[-1][1] + 1, whole[1][2])]
    assert damage == ['sqlite.db3 was not closed; the messages in sqlite.db3-wal are read too.']
    assert before == {each: each.read_bytes() for each in killed.iterdir()}


def test_a_damaged_definition_does_not_rename_the_fields_of_a_cloud(tmp_path):
    path = WRITERS['plain.bag'](tmp_path / 'a.bag', drive(1))
    assert b'uint32 offset' in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b'uint32 offset', b'uint32 oxxset'))
    with Bag(path) as bag:
        (cloud,) = map(bag.decode, bag.messages(['points']))
    assert [field.offset for field in cloud.fields] == [0, 4, 8]


@pytest.mark.parametrize('kind', ['sqlite_by_message'])
def test_a_message_that_does_not_unpack_is_skipped(recorded):
    path, file, whole = recorded
    with closing(sqlite3.connect(file)) as database, database:
        database.execute('UPDATE messages SET data = ? WHERE id = 3', [ZSTD_MAGIC + b'\xff' * 20])
    sentence = f'{file.name} has messages on /points that do not unpack; they are skipped.'
    assert contents(path) == (whole[:2] + whole[3:], [sentence])


@pytest.mark.parametrize('kind', ['sqlite_split', 'mcap_split_by_file'])
def test_a_missing_or_empty_part_costs_only_its_own_messages(recorded):
    path, _, whole = recorded
    (middle,) = path.glob('drive_1.*')
    middle.write_bytes(b'')
    assert contents(path)[1][0] == f'{middle.name} is skipped: the file is empty.'
    middle.unlink()
    found, damage = contents(path)
    assert (found, damage[0]) == (whole[:21] + whole[41:], f'{middle.name} is missing.')
    (path / 'metadata.yaml').unlink()
    assert 'The files between drive_0' in contents(path)[1][1]


@pytest.mark.parametrize('kind', ['sqlite_split'])
def test_metadata_cut_anywhere_loses_no_message(recorded):
    path, _, whole = recorded
    text = (path / 'metadata.yaml').read_text()
    for cut in range(0, len(text), 9):
        (path / 'metadata.yaml').write_text(text[:cut])
        assert contents(path)[0] == whole, text[:cut]


@pytest.mark.parametrize('kind', ['mcap_by_file'])
def test_no_place_to_unpack_is_an_error_and_not_damage(recorded, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, 'tempdir', str(tmp_path / 'absent'))
    with pytest.raises(InputError, match='Set TMPDIR'):
        Bag(recorded[0])

import pytest

from robust_perception.errors import InputError
from robust_perception.io.parameter_files import Section, format_sections, read_sections
from robust_perception.parameters.declarations import ScanNodeSettings

TEXT = '/**/a:\n  ros__parameters:\n    voxel: 0.3\n    frame: "é"\n'


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / 'p.yaml').write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sections(tmp_path / 'p.yaml')

    return read


@pytest.mark.parametrize(
    'content',
    [
        TEXT.replace('\n', '\r\n').encode('utf-8-sig'),
        TEXT.encode('utf-16'),
        TEXT.encode('cp1252'),
        TEXT.replace(' ', '\xa0'),
        f'---\n{TEXT}---\n',
    ],
    ids=['windows', 'wide', 'code_page', 'pasted', 'documents'],
)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    assert read(content) == [Section('/**/a', {'voxel': 0.3, 'frame': 'é'})]


def test_nested_namespaces_and_names_are_joined(read):
    text = 'car: {front/: {a: {ros__parameters: {qos: {depth: 1}, range: [1, 2]}}}}'
    assert read(text) == [Section('/car/front/a', {'qos.depth': 1, 'range': [1, 2]})]


def test_files_joined_end_to_end_keep_both_values_in_order(read):
    assert [each.values['voxel'] for each in read(TEXT + TEXT.replace('0.3', '0.5'))] == [0.3, 0.5]


def test_written_settings_read_back_exactly(read):
    settings = ScanNodeSettings(voxel=1e-6, base_frame='1', odom_frame='', map_file='a "é": #\\b.pcd')
    (section,) = read(format_sections({'/**/a': settings}))
    assert ScanNodeSettings(**section.values) == settings


@pytest.mark.parametrize(
    ('content', 'cause'),
    [
        ('', 'yaml: the file is empty'),
        (b'\x89PNG\0\0', 'binary data'),
        (TEXT.replace('    voxel', '\tvoxel'), 'line 3: it has a tab'),
        (TEXT + '    range: [1, 2\n', 'not YAML: line 6'),
        ('voxel: 0.3', "'voxel' is not under a node and its ros__parameters"),
        (TEXT.replace('__', '_'), 'ros_parameters: voxel. is not under'),
        ('a: {ros__parameters: 3}', 'must hold names with values'),
        ('a: !!python/name:os.getcwd ""', 'not YAML'),
        ('{a: ' * 30 + '1' + '}' * 30, 'nested too deeply'),
    ],
    ids=range(9),
)
def test_a_bad_file_is_refused_with_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)

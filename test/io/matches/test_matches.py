import numpy as np
import pytest
from match_messages import cloud

import robust_perception as rp
from robust_perception.io.matches.columns import unpack_matches
from robust_perception.io.matches.reader import read_match_pair, read_matches
from robust_perception.io.messages.fields import stamp_of

ROWS = np.array([[1.5, 2, 3, 4], [5, 6.25, 7, 8]])
UTM = np.array([[0.5, 1, 2, 691_234.567_891, 5_334_567.891_234, 512.25]])


@pytest.fixture
def read(tmp_path):
    def read(model, content, notes=None):
        with open(tmp_path / 'matches', 'wb') as file:
            file.write(content.encode()) if isinstance(content, str) else np.save(file, content)
        return read_matches(model, tmp_path / 'matches', ([] if notes is None else notes).append)

    return read


@pytest.mark.parametrize(('order', 'padding'), [('<', 0), ('>', 3)])
def test_fields_may_have_any_order_case_type_and_padding(order, padding):
    types = {
        'Y2': (3, 'u2'),
        'label': (0, 'u1'),
        'x1': (0, 'f4'),
        'sigma': (1, 'f4'),
        'x2': (2, 'i4'),
        'y1': (1, 'f8'),
    }
    message = cloud({name: ROWS[:, i].astype(kind) for name, (i, kind) in types.items()}, '', order, padding)
    found = unpack_matches('homography', message)
    assert (found.rows.tolist(), found.sigma.tolist(), found.weight) == (ROWS.tolist(), [2, 6.25], None)


def test_a_shape_takes_its_capital_fields_beside_small_ones():
    columns = {name: np.full(2, float(value)) for value, name in enumerate('xyzuvXYZ')}
    assert unpack_matches('shape', cloud(columns)).rows[0].tolist() == [3, 4, 5, 6, 7]


@pytest.mark.parametrize(
    ('model', 'names', 'cause'),
    [
        ('rigid', 'x1 y1 x2 y2', 'no field z1, z2: .* suit the model homography'),
        ('linear', 'a1 a3 b', 'no field a2'),
        ('linear', 'a0 a1 b', 'no field a2'),
        ('linear', 'x y z', 'no field a1, b'),
    ],
)
def test_a_missing_field_is_named(model, names, cause):
    with pytest.raises(rp.InputError, match=cause):
        unpack_matches(model, cloud(dict.fromkeys(names.split(), np.zeros(3))))


def test_packed_matches_survive_serialisation_to_the_last_bit():
    serialization = pytest.importorskip('rclpy.serialization')
    sent = rp.pack_matches(
        'rigid', (UTM[:, :3], UTM[:, 3:]), stamp=2**60 + 1, frame_id='utm', sigma=[0.3], weights=[7]
    )
    message = serialization.deserialize_message(serialization.serialize_message(sent), type(sent))
    found = unpack_matches('rigid', message)
    assert (found.rows.tolist(), found.sigma.tolist(), found.weight.tolist()) == (UTM.tolist(), [0.3], [7])
    assert (stamp_of(message), message.header.frame_id) == (2**60 + 1, 'utm')
    assert [each.name for each in rp.pack_matches('linear', ROWS).fields] == ['a1', 'a2', 'a3', 'b']
    assert rp.pack_matches('rigid', []).width == 0


def test_a_stamp_may_come_in_a_header_or_as_either_kind_of_time():
    time = pytest.importorskip('rclpy.time').Time(seconds=3, nanoseconds=4)
    header = rp.pack_matches('rigid', UTM, stamp=time, frame_id='map').header
    assert rp.pack_matches('rigid', UTM, header).header == header
    assert stamp_of(rp.pack_matches('rigid', UTM, stamp=time.to_msg())) == 3_000_000_004
    assert rp.pack_matches('rigid', UTM, header, frame_id='other').header.stamp == header.stamp
    assert header.frame_id == 'map'


@pytest.mark.parametrize(
    ('arguments', 'cause'),
    [
        ({'rows': (np.zeros((5, 3)), np.zeros((7, 3)))}, '5 source and 7 target'),
        ({'model': 'rigd'}, "did you mean 'rigid'"),
        ({'stamp': 1.5}, 'whole nanoseconds'),
        ({'header': 'map'}, 'std_msgs Header'),
        ({'sigma': [1, 2]}, 'sigma must have shape'),
        ({'weights': [-1]}, 'not negative'),
    ],
)
def test_packing_refuses_what_the_node_would(arguments, cause):
    pytest.importorskip('sensor_msgs.msg')
    with pytest.raises(rp.InputError, match=cause):
        rp.pack_matches(**{'model': 'rigid', 'rows': UTM} | arguments)


def test_sensor_msgs_py_reads_packed_matches():
    reference = pytest.importorskip('sensor_msgs_py.point_cloud2')
    assert reference.read_points_numpy(rp.pack_matches('rigid', UTM)).tolist() == UTM.tolist()


@pytest.mark.parametrize(
    ('content', 'note'),
    [
        ('1.5 2 3 4\n5 6.25 7 8\n', ''),
        ('u1,v1,u2,v2\n1.5,2,3,4\n5,6.25,7,8\n', ''),
        ('label;X2;y2;x1;y1\nin;3;4;1,5;2\nout;7;8;5;6,25\n', "'label'"),
        ('1.5 2 3 4 1\n5 6.25 7 8 0\n', 'first 4 of 5'),
        (ROWS.astype('>f4'), ''),
        (np.rec.fromarrays([*ROWS.T[::-1], [0, 1]], names='y2,x2,y1,x1,label'), "'label'"),
    ],
)
def test_a_file_is_read_by_name_or_else_by_position_and_says_what_it_passed_over(read, content, note):
    notes = []
    assert read('homography', content, notes).rows.tolist() == ROWS.tolist()
    assert [note in each for each in notes] == ([True] if note else [])


def test_the_columns_of_linear_shape_and_mesh_and_the_optional_ones(read):
    assert read('linear', '1.5, 2, 3, 4\n5, 6.25, 7, 8').rows.tolist() == ROWS.tolist()
    found = read('linear', 'weight b a2 sigma a1\n1 2 3 4 5\n')
    assert (found.rows.tolist(), found.sigma.tolist(), found.weight.tolist()) == ([[5, 3, 2]], [4], [1])
    assert read('shape', 'X,Y,Z,u,v\n1,2,3,4,5\n').rows.tolist() == [[4, 5, 1, 2, 3]]
    text = (
        'kind,x1,y1,z1,x2,y2,z2,dx,dy,dz\npoint,1,2,3,4,5,6,,,\n'
        ' Plane,1,2,3,4,5,6,0,0,1\n1,1,2,3,4,5,6,1,0,0\n'
    )
    assert read('mesh', text).rows[:, 9].tolist() == [0, 2, 1]
    assert read('mesh', '1 2 3 4 5 6 0 0 1 line\n').rows[0, 9] == 1


@pytest.mark.parametrize(
    ('model', 'content', 'cause'),
    [
        ('rigid', '1.5 2 3 4\n5 6 7 8\n', '4 columns, and 6 are needed'),
        ('rigid', ROWS, 'has 4 columns'),
        ('homography', np.zeros((4, 50)), 'transpose'),
        ('homography', np.zeros(8), r'shape \(8,\)'),
        ('homography', 'x1,y1,x2,y2,sigma\n1,2,3,4,\n', 'column sigma: the cell is empty'),
        ('linear', 'a1,a3,b\n1,2,3\n', 'a2'),
        ('mesh', '1 2 3 4 5 6 0 0 1 edge\n', "'edge' is not a number, nor point"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, model, content, cause):
    with pytest.raises(rp.InputError, match=cause):
        read(model, content)


def test_two_files_of_points_are_matched_row_by_row(tmp_path):
    first, second = tmp_path / 'first.txt', tmp_path / 'second.npy'
    np.savetxt(first, ROWS[:, :2])
    np.save(second, ROWS[:, None, 2:])
    assert read_match_pair('essential', first, second).rows.tolist() == ROWS.tolist()
    with pytest.raises(rp.InputError, match='takes one file'):
        read_match_pair('linear', first, second)

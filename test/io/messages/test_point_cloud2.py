import array
import copy
from types import SimpleNamespace

import numpy as np
import pytest

from robust_perception.errors import InputError
from robust_perception.io.messages.point_cloud2 import decode_points, encode_points

POINTS = np.arange(18.0).reshape(6, 3)
DATATYPES = {'i1': 1, 'u1': 2, 'i2': 3, 'u2': 4, 'i4': 5, 'u4': 6, 'f4': 7, 'f8': 8}
PLAIN = (('x', 'f4', 0), ('y', 'f4', 4), ('z', 'f4', 8))
MIXED = (('ring', 'u1', 0), ('z', 'f8', 1), ('y', 'i2', 11), ('x', 'f4', 15))


def cloud(layout=PLAIN, step=12, order='<', row_padding=0, points=POINTS, **overrides):
    """Two rows of three points."""
    names, types, offsets = zip(*layout, strict=True)
    formats = [order + code for code in types]
    table = np.zeros(6, {'names': names, 'formats': formats, 'offsets': offsets, 'itemsize': step})
    table['x'], table['y'], table['z'] = points.T
    rows = (row.tobytes() + b'\xff' * row_padding for row in table.reshape(2, 3))
    fields = [SimpleNamespace(name=n, offset=o, datatype=DATATYPES[t], count=1) for n, t, o in layout]
    message = {'height': 2, 'width': 3, 'fields': fields, 'is_bigendian': order == '>', 'is_dense': True}
    message |= {'point_step': step, 'row_step': 3 * step + row_padding, 'data': bytearray().join(rows)}
    return SimpleNamespace(**message | overrides)


def with_z(**changes):
    message = cloud()
    vars(message.fields[2]).update(changes)
    return message


@pytest.mark.parametrize('row_padding', [0, 5])
@pytest.mark.parametrize('order', '<>')
@pytest.mark.parametrize(('layout', 'step'), [(PLAIN, 12), (PLAIN, 32), (MIXED, 21)])
def test_any_layout_gives_the_plain_points_and_leaves_the_message_alone(layout, step, order, row_padding):
    message = cloud(layout, step, order, row_padding)
    before = copy.deepcopy(message)
    points = decode_points(message)
    np.testing.assert_array_equal(points, POINTS)
    assert points.dtype == np.float64
    points[:] = -1
    assert message == before


@pytest.mark.parametrize('row_step', [0, 3, 24, 48, 72, 9999])
def test_a_row_step_that_does_not_fit_the_data_is_ignored(row_step):
    np.testing.assert_array_equal(decode_points(cloud(row_step=row_step)), POINTS)


def test_bytes_in_the_wrong_order_are_refused_but_huge_marks_for_missing_returns_are_not():
    points = np.random.default_rng(0).uniform(-20, 20, (600, 3)).astype('<f4')
    with pytest.raises(InputError, match='is_bigendian'):
        decode_points(cloud(order='>', width=300, data=points.tobytes()))
    points[::2], points[1::4, 2] = np.finfo('f4').max, 0
    np.testing.assert_array_equal(decode_points(cloud(width=300, data=points.tobytes())), points)


def test_the_last_row_may_lack_its_padding():
    message = cloud(row_padding=4)
    del message.data[-4:]
    np.testing.assert_array_equal(decode_points(message), POINTS)


@pytest.mark.parametrize('container', [bytes, list, np.array, lambda data: array.array('B', data)])
def test_data_may_be_any_sequence_of_bytes(container):
    np.testing.assert_array_equal(decode_points(cloud(data=container(cloud().data))), POINTS)


def test_non_finite_points_are_kept_although_the_cloud_claims_to_be_dense():
    points = np.where(POINTS == 4, np.nan, POINTS)
    np.testing.assert_array_equal(decode_points(cloud(points=points)), points)


def test_an_empty_cloud_needs_no_fields():
    assert decode_points(cloud(width=0, fields=[], point_step=0, data=b'')).shape == (0, 3)


@pytest.mark.parametrize(
    ('message', 'cause'),
    [
        (with_z(name='intensity'), 'no field z'),
        (with_z(name='x'), 'more than one field x'),
        (with_z(datatype=0), 'unknown datatype 0'),
        (with_z(offset=9), 'past point_step'),
        (with_z(offset=4), 'overlap'),
        (with_z(count=3), 'count 3'),
        (cloud(point_step=0), 'point_step is 0'),
        (cloud(data=bytes(71)), 'data is short'),
        (cloud(width=2**32 - 1, height=2**32 - 1), 'the limit is 50,000,000'),
        (cloud(height=0), 'data holds 72 bytes'),
        (cloud(row_padding=4, row_step=0), 'fits neither'),
    ],
)
def test_a_malformed_message_is_refused_with_its_cause(message, cause):
    with pytest.raises(InputError, match=cause):
        decode_points(message)


@pytest.mark.filterwarnings('error')
def test_mutated_messages_give_points_or_an_input_error():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        message = cloud(data=rng.bytes(rng.choice([0, 71, 72, 80])))
        for name in rng.choice(['height', 'width', 'point_step', 'row_step', 'offset', 'datatype'], 2):
            owner = message if hasattr(message, name) else message.fields[rng.integers(3)]
            setattr(owner, name, int(rng.choice([0, 1, 2, 3, 8, 12, 40, 2**32 - 1])))
        try:
            points = decode_points(message)
        except InputError:
            continue
        assert points.shape == (message.height * message.width, 3)


@pytest.fixture
def header():
    return pytest.importorskip('std_msgs.msg').Header(frame_id='lidar')


@pytest.mark.parametrize('points', [POINTS, np.asfortranarray(POINTS), POINTS[:0], np.full((1, 3), np.nan)])
def test_encoded_points_survive_serialisation(header, points):
    serialization = pytest.importorskip('rclpy.serialization')
    message = encode_points(points, header)
    received = serialization.deserialize_message(serialization.serialize_message(message), type(message))
    np.testing.assert_array_equal(decode_points(received), points)
    assert received.header == header
    assert received.is_dense == np.isfinite(points).all()


def test_encoding_refuses_another_shape(header):
    with pytest.raises(InputError, match=r'\(3, 6\)'):
        encode_points(POINTS.T, header)


def test_sensor_msgs_py_agrees_in_both_directions(header):
    reference = pytest.importorskip('sensor_msgs_py.point_cloud2')
    np.testing.assert_array_equal(reference.read_points_numpy(encode_points(POINTS, header)), POINTS)
    np.testing.assert_array_equal(decode_points(reference.create_cloud_xyz32(header, POINTS)), POINTS)


def assert_decodes_like_a_structured_array(message):
    axes = [next(field for field in message.fields if field.name == name) for name in 'xyz']
    layout = {'names': list('xyz'), 'formats': ['<f4'] * 3, 'offsets': [field.offset for field in axes]}
    table = np.frombuffer(message.data, np.dtype({**layout, 'itemsize': message.point_step}))
    np.testing.assert_array_equal(decode_points(message), np.column_stack([table[name] for name in 'xyz']))


@pytest.mark.parametrize('name', ['luminar_ros1.bag', 'rgbd_organized_ros1.bag', 'sick_lidar_radar_ros1.bag'])
def test_clouds_in_real_bags_decode(data, name):
    with pytest.importorskip('rosbags.highlevel').AnyReader([data / 'bags' / name]) as reader:
        clouds = [item for item in reader.connections if item.msgtype == 'sensor_msgs/msg/PointCloud2']
        messages = [reader.deserialize(raw, item.msgtype) for item, _, raw in reader.messages(clouds)]
    assert messages
    for message in messages:
        assert_decodes_like_a_structured_array(message)


def test_a_real_ros2_message_with_unaligned_fields_decodes(data):
    typesys = pytest.importorskip('rosbags.typesys')
    raw = (data / 'bags/lidar_ros2_message.cdr').read_bytes()
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    assert_decodes_like_a_structured_array(store.deserialize_cdr(raw, 'sensor_msgs/msg/PointCloud2'))

"""What the loop_closure node has been told, one record a line. docs/formats.md gives the format."""

import json
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from robust_perception.errors import InputError
from robust_perception.geometry.frame_tree import SECOND
from robust_perception.geometry.poses import (
    inverse,
    make_pose,
    quaternion_of,
    rotated_covariance,
    rotation_of,
)
from robust_perception.io.messages.nav_sat_fix import Fix
from robust_perception.io.text import excerpt, to_narrow

FORMAT, VERSION = 'robust_perception.loop_closure', 3
HEADER = json.dumps({'format': FORMAT, 'version': VERSION}).encode() + b'\n'
START, KEYFRAME, BETWEEN = 'start', 'keyframe', 'between'
# Beyond Earth-centred coordinates.
_FARTHEST = 1e8
_STAMPS = range(-(2**31) * SECOND, 2**31 * SECOND)


class Sample(NamedTuple):
    """A pose of the `odom` stream. A start is a keyframe that no odometry leads to."""

    role: str
    stamp: int
    pose: np.ndarray
    """x, y, z and a quaternion's x, y, z, w, as in every record."""
    walk: np.ndarray | None = None
    own: np.ndarray | None = None
    """Those of an `OdometryPose`. Version 1 has neither."""


class Vertex(NamedTuple):
    """A pose that a graph file lists."""

    key: str
    pose: np.ndarray


class Edge(NamedTuple):
    """An odometry edge or a loop candidate, as it came."""

    odometry: bool
    stamp: int
    first: str
    second: str
    pose: np.ndarray
    covariance: np.ndarray
    information: np.ndarray | None = None
    """A graph file states this instead, and it may have no inverse."""

    def ros_covariance(self) -> np.ndarray:
        if self.information is None or not np.isfinite(self.information).all():
            return self.covariance
        return rotated_covariance(np.linalg.pinv(self.information), matrix_of(self.pose)[:3, :3])


Record = Sample | Vertex | Edge | Fix


def checked_pose(pose: np.ndarray) -> np.ndarray:
    if not all(abs(each) < _FARTHEST for each in pose[:3].tolist()):
        raise InputError(f'the position {pose[:3]} is not finite and below {_FARTHEST:g} m')
    if not abs(math.hypot(*pose[3:].tolist()) - 1) < 0.1:
        raise InputError(f'the quaternion {pose[3:]} is not of unit length')
    return pose


def checked_stamp(stamp: Any) -> int:
    if type(stamp) is not int or stamp not in _STAMPS:
        raise InputError(f'the stamp {excerpt(str(stamp))} is not a ROS time in whole nanoseconds')
    return stamp


def matrix_of(pose: np.ndarray) -> np.ndarray:
    return make_pose(rotation_of(pose[3:]), pose[:3])


def values_of(pose: np.ndarray) -> np.ndarray:
    return np.append(pose[:3, 3], quaternion_of(pose))


def own_frame(pose: np.ndarray, own: np.ndarray | None) -> np.ndarray:
    """The robot's own odometry frame in that of a stream, from one pose as each of them has it."""
    return np.eye(4) if own is None else matrix_of(pose) @ inverse(matrix_of(own))


def encode_records(records: Iterable[Record]) -> bytes:
    """Their lines, without the header."""
    return ''.join(json.dumps(_fields(each), separators=(',', ':')) + '\n' for each in records).encode()


def holds_records(data: bytes) -> bool:
    """Whether this is JSON, which no other graph format is."""
    return to_narrow(data).lstrip().startswith(b'{')


def decode_records(data: bytes) -> tuple[list[Record], bool]:
    """The records, and whether a last line was left out because its writing had been cut short."""
    # After a power cut, a file can end in blocks that were never written.
    data = to_narrow(data).rstrip(b'\0')
    lines = [(number, line) for number, line in enumerate(data.splitlines(), 1) if line.strip()]
    _check_header(lines[0][1] if lines else b'')
    records: list[Record] = []
    for number, line in lines[1:]:
        try:
            fields = _parse(line)
            if fields is None and number == lines[-1][0] and not data.endswith((b'\n', b'\r')):
                return records, True
            if fields is None:
                raise InputError(f'{excerpt(line.decode(errors="replace"))} is not a JSON object')
            records.append(_record(fields))
        except KeyError as error:
            raise InputError(f'line {number}: {error} is missing') from None
        except InputError as error:
            raise InputError(f'line {number}: {error}') from None
    return records, False


def _parse(line: bytes) -> dict[str, Any] | None:
    try:
        fields = json.loads(line.decode())
    except (ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) else None


def _check_header(line: bytes) -> None:
    header = _parse(line) or {}
    if header.get('format') != FORMAT:
        raise InputError(f'its first line is not {HEADER.decode().strip()}')
    if type(header.get('version')) is not int:
        raise InputError('its version must be a whole number, without quotes')
    if not 1 <= header['version'] <= VERSION:
        raise InputError(f'it has version {header["version"]}, and this release reads only up to {VERSION}')


def _fields(record: Record) -> dict[str, Any]:
    if isinstance(record, Fix):
        arrays = {name: _listed(getattr(record, name)) for name in ('position', 'covariance', 'lever')}
        return {'type': 'fix', **record._asdict(), **arrays}
    pose = record.pose.tolist()
    if isinstance(record, Sample):
        more = {
            name: each.tolist()
            for name, each in (('walk', record.walk), ('own', record.own))
            if each is not None
        }
        return {'type': record.role, 'stamp': record.stamp, 'pose': pose, **more}
    if isinstance(record, Vertex):
        return {'type': 'vertex', 'key': record.key, 'pose': pose}
    stated = record.information
    name, matrix = ('covariance', record.covariance) if stated is None else ('information', stated)
    return {
        'type': 'odometry' if record.odometry else 'loop',
        'stamp': record.stamp,
        'first': record.first,
        'second': record.second,
        'pose': pose,
        name: _listed(matrix),
    }


def _listed(values: np.ndarray) -> list[float | str]:
    """JSON has no infinity."""
    return [each if math.isfinite(each) else str(each) for each in values.ravel().tolist()]


def _record(fields: dict[str, Any]) -> Record:
    kind = fields['type']
    if kind == 'fix':
        return _fix(fields)
    if kind not in (START, KEYFRAME, BETWEEN, 'vertex', 'odometry', 'loop'):
        raise InputError(f'the type {excerpt(str(kind))} is unknown')
    pose = checked_pose(_numbers(fields, 'pose', 7))
    if kind == 'vertex':
        return Vertex(_key(fields, 'key'), pose)
    stamp = checked_stamp(fields['stamp'])
    if kind not in ('odometry', 'loop'):
        own = checked_pose(_numbers(fields, 'own', 7)) if 'own' in fields else None
        return Sample(kind, stamp, pose, _walk(fields), own)
    edge = kind == 'odometry', stamp, _key(fields, 'first'), _key(fields, 'second'), pose
    if 'information' in fields:
        return Edge(*edge, np.zeros((6, 6)), _numbers(fields, 'information', 36).reshape(6, 6))
    return Edge(*edge, _numbers(fields, 'covariance', 36).reshape(6, 6))


def _fix(fields: dict[str, Any]) -> Fix:
    for name, values in (
        ('status', range(-128, 128)),
        ('service', range(2**16)),
        ('covariance_type', range(256)),
    ):
        if type(fields[name]) is not int or fields[name] not in values:
            raise InputError(f'{name} must be a whole number from {values[0]} to {values[-1]}')
    frame, key = ('' if fields[name] == '' else _key(fields, name) for name in ('frame', 'key'))
    fix = Fix(
        checked_stamp(fields['stamp']),
        frame,
        fields['status'],
        fields['service'],
        _numbers(fields, 'position', 3),
        _numbers(fields, 'covariance', 9).reshape(3, 3),
        fields['covariance_type'],
        checked_pose(np.append(_numbers(fields, 'lever', 3), (0, 0, 0, 1)))[:3],
        key,
    )
    fix.check()
    return fix


def _walk(fields: dict[str, Any]) -> np.ndarray | None:
    walk = _numbers(fields, 'walk', 6) if 'walk' in fields else None
    if walk is not None and not ((walk >= 0) & (walk < np.inf)).all():
        raise InputError('walk must be finite and not negative')
    return walk


def _key(fields: dict[str, Any], name: str) -> str:
    key = fields[name]
    # A DDS string is UTF-8 and ends at a zero.
    if not isinstance(key, str) or not key or '\0' in key or key.encode(errors='replace').decode() != key:
        raise InputError(f'{name} must be text, not {excerpt(str(key))}')
    return key


def _numbers(fields: dict[str, Any], name: str, count: int) -> np.ndarray:
    try:
        if isinstance(fields[name], list) and len(fields[name]) == count:
            return np.array([float(each) for each in fields[name]])
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f'{name} must be a list of {count} numbers')

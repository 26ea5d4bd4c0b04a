"""Recorded messages as the bytes that this installation's types expect."""

import array
import re
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from rclpy.serialization import serialize_message
from rosbags.interfaces import Nodetype

from robust_perception.errors import InputError
from robust_perception.io.bags import schemas
from robust_perception.io.bags.schemas import Schema

_TYPE = re.compile(r'([a-z][a-z0-9_]*)/(msg|srv|action)/(\w+)')
_FIELD = re.compile(r'(sequence<)?([\w/]+)(?:<\d+>)?(?:\[(\d+)\])?')
_ON_THE_WIRE = {'double': 'float64', 'float': 'float32', 'boolean': 'bool'}
_ON_THE_WIRE |= dict.fromkeys(('octet', 'byte', 'char', 'int8'), 'uint8')
_FILLER = 'structure_needs_at_least_one_member'
_CDR_HEADER_BYTES = 4


@cache
def installed_type(name: str) -> Any:
    """The message class, or None. A bag's text gets only packages of messages imported."""
    if not (match := _TYPE.fullmatch(name)):
        return None
    package, folder, kind = match.groups()
    try:
        spec = find_spec(package)
        places = (spec and spec.submodule_search_locations) or []
        if not any(Path(place, folder).is_dir() for place in places):
            return None
        found = getattr(import_module(f'{package}.{folder}'), kind)
        found.__import_type_support__()
    except Exception:  # Also a package that was built for another Python.
        return None
    return found if hasattr(found, 'get_fields_and_field_types') else None


def serialised(schema: Schema, data: bytes) -> bytes:
    """If the type has changed since the recording, as Marker and Range have, fields are copied by name."""
    if not _has_changed(schema):
        if len(data := schemas.as_cdr(schema, data)) <= _CDR_HEADER_BYTES:
            raise InputError(f'malformed {schema.type} of {len(data)} bytes')
        return data
    try:
        recorded = schemas.decode(schema, data)
    except InputError:
        if schema.definition or schema.encoding != 'cdr':
            raise
        return data  # With no definition in the bag, the old layout was a guess.
    try:
        return serialize_message(_copied(recorded, installed_type(schema.type)))
    except (AssertionError, TypeError, ValueError, OverflowError, AttributeError) as error:
        raise InputError(f'the recorded {schema.type} does not fit the installed one ({error})') from None


@cache
def _has_changed(schema: Schema) -> bool:
    try:
        fields = schemas.types_of(schema).fielddefs
    except InputError:
        return False
    return _recorded_layout(schema.type, fields) != _installed_layout(installed_type(schema.type))


def _recorded_layout(name: str, types: Any) -> list[Any]:
    """For each field, its length (None for one value, 0 for any number) and its element."""
    layout: list[Any] = []
    for field, (node, detail) in types[name][1]:
        length = None
        if node in (Nodetype.ARRAY, Nodetype.SEQUENCE):
            length = detail[1] if node == Nodetype.ARRAY else 0
            node, detail = detail[0]
        if node == Nodetype.NAME:
            layout.append((length, _recorded_layout(detail, types)))
        elif field != _FILLER:
            layout.append((length, _ON_THE_WIRE.get(detail[0], detail[0])))
    return layout


def _installed_layout(kind: Any) -> list[Any]:
    return [
        (
            length,
            _ON_THE_WIRE.get(element, element) if isinstance(element, str) else _installed_layout(element),
        )
        for _, length, element in _fields(kind)
    ]


@cache
def _fields(kind: Any) -> list[tuple[str, int | None, Any]]:
    fields = []
    for name, text in kind.get_fields_and_field_types().items():
        sequence, element, length = _FIELD.findall(text)[0]
        nested = installed_type(schemas.type_name(element))
        fields.append((name, 0 if sequence else int(length) if length else None, nested or element))
    return fields


def _copied(recorded: Any, kind: Any) -> Any:
    message = kind()
    for name, length, element in _fields(kind):
        if (value := getattr(recorded, name, None)) is None:
            continue
        default = getattr(message, name)
        if isinstance(default, array.array):
            value = array.array(default.typecode, np.asarray(value, default.typecode).tobytes())
        elif isinstance(default, np.ndarray):
            value = np.array(value, default.dtype)
        else:
            value = (
                _element(value, element) if length is None else [_element(each, element) for each in value]
            )
        setattr(message, name, value)
    return message


def _element(value: Any, element: Any) -> Any:
    if not isinstance(element, str):
        return _copied(value, element)
    if element == 'octet':
        return bytes([int(value) % 256])
    return {'boolean': bool, 'float': float, 'double': float, 'string': str}.get(element, int)(value)

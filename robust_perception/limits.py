"""The largest inputs that are taken, each set above real use (docs/limits.md)."""

from robust_perception.errors import InputError

_LIMITS = {
    'points': 50_000_000,
    'matches': 2_000_000,
    'searched matches': 100_000,
    'pixels': 50_000_000,
    'poses': 2_000_000,
    'edges': 5_000_000,
    'bytes of factor': 8_000_000_000,
    'bytes': 8_000_000_000,
    'bytes of settings': 32_000_000,
    'YAML entries': 200_000,
    'unpacked bytes': 2_000_000_000,
    'messages in a chunk': 1_000_000,
    'characters': 4096,
    'frames': 10_000,
    'transforms': 30_000,
    'waiting messages': 100_000,
    'keyframe points': 1_000_000,
}


def limit_on(kind: str) -> int:
    return _LIMITS[kind]


def check_count(name: str, count: int, kind: str) -> None:
    """Refuse the input called `name` if its `count` of `kind` is past the limit. Call before allocating."""
    if count > _LIMITS[kind]:
        raise InputError(f'{name} has {count:,} {kind}, and the limit is {_LIMITS[kind]:,}')

"""Decompression in small steps, so that no stated size is trusted and a cut stream gives its beginning."""

import bz2
import io
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import lz4.frame

from robust_perception.limits import limit_on

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC = b'\x28\xb5\x2f\xfd'
STEP = 1 << 16
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    'bz2': bz2.BZ2Decompressor,
    'lz4': lz4.frame.LZ4FrameDecompressor,
    'zstd': zstd.ZstdDecompressor,
}


class Corrupt(Exception):
    """The bytes are not what their format demands."""


def inflate(method: str, pieces: Iterable[bytes], expected: float) -> Iterator[bytes]:
    """Reads one frame, and more while fewer than `expected` bytes have come. EOFError if one is cut."""
    if method not in _DECOMPRESSORS:
        raise Corrupt(f'its compression {method[:20]!r} is unknown')
    decompressor, total = None, 0
    for piece in pieces:
        while piece:
            decompressor = decompressor or _DECOMPRESSORS[method]()
            for part in _drain(decompressor, piece):
                total += len(part)
                yield part
            if not decompressor.eof:
                break
            if total >= expected:
                return
            piece, decompressor = decompressor.unused_data, None
    if decompressor or not total:
        raise EOFError


def inflated(method: str, pieces: Iterable[bytes], size: int = 0) -> tuple[bytes, bool]:
    """The content, and whether it is whole. `size` is what it is said to have, or 0."""
    most, content = limit_on('unpacked bytes'), io.BytesIO()
    if size > most:
        raise Corrupt(f'it claims to unpack to {size:,} bytes, and the limit is {most:,}')
    try:
        for part in inflate(method, pieces, size):
            content.write(part)
            if content.tell() > (size or most):
                raise Corrupt('it unpacks to more than it should')
        return content.getvalue(), content.tell() >= size
    except EOFError:
        return content.getvalue(), False
    except MemoryError:
        raise Corrupt('it unpacks to more than fits in memory') from None


def stated_zstd_size(start: bytes) -> int:
    """What the first frame says that it unpacks to, or 0."""
    try:
        return zstd.get_frame_info(start).decompressed_size or 0
    except zstd.ZstdError:
        return 0


def _drain(decompressor: Any, piece: bytes) -> Iterator[bytes]:
    try:
        yield (part := decompressor.decompress(piece, STEP))
        while part and not decompressor.eof:
            yield (part := decompressor.decompress(b'', STEP))
    except (OSError, RuntimeError, zstd.ZstdError):
        raise Corrupt('it does not unpack') from None

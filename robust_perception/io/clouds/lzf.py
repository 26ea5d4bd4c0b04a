"""LZF decompression, for binary_compressed PCD. Importing this module loads numba."""

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.errors import InputError

_MAX_EXPANSION = 88  # The longest back reference turns 3 bytes into 264.


@kernel
def _expand(source: np.ndarray, output: np.ndarray) -> bool:
    """Fill `output`. False unless the stream stays within both arrays and ends with both."""
    read = written = 0
    while read < len(source):
        control = int(source[read])
        read += 1
        if control < 32:
            length = control + 1
            if read + length > len(source) or written + length > len(output):
                return False
            for step in range(length):
                output[written + step] = source[read + step]
            read += length
        else:
            length = (control >> 5) + 2
            if length == 9 and read < len(source):
                length += int(source[read])
                read += 1
            if read >= len(source):
                return False
            start = written - ((control & 31) << 8) - int(source[read]) - 1
            read += 1
            if start < 0 or written + length > len(output):
                return False
            for step in range(length):  # Byte by byte, since a copy may overlap its source.
                output[written + step] = output[start + step]
        written += length
    return written == len(output)


def decompress(data: bytes | memoryview, size: int) -> memoryview:
    """The `size` bytes that an LZF stream stands for."""
    if size > _MAX_EXPANSION * len(data):
        raise InputError(f'{len(data)} compressed bytes cannot hold the {size} that the header claims')
    output = np.empty(size, np.uint8)
    if not _expand(np.frombuffer(data, np.uint8), output):
        raise InputError('the compressed data is damaged')
    return output.data

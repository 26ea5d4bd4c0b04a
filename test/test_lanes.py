"""Lanes against numpy."""

import numba
import numpy as np

from robust_perception.kernels import lanes


@numba.njit
def exercise(table, out):
    a, b = lanes.load(table, (0, 1)), lanes.load(table, (1, 0))
    lanes.store(out, (0, 0), 2 * a - b * b + 0.5)
    lanes.store(out, (1, 0), lanes.where(a < b, lanes.root(a * a), lanes.counting()))
    bits = lanes.bits(a > b)
    return lanes.total(a), lanes.least(b), bits, lanes.first_bit(bits << 40), lanes.count_bits(~bits)


def test_each_operation_gives_what_numpy_gives():
    table, out = np.random.default_rng(0).normal(size=(2, 9)).astype('f4'), np.empty((2, 8), 'f4')
    a, b = table[0, 1:], table[1, :8]
    total, least, bits, first, count = exercise(table, out)
    np.testing.assert_allclose(out, [2 * a - b * b + 0.5, np.where(a < b, abs(a), np.arange(8))], atol=1e-6)
    np.testing.assert_allclose([total, least], [a.sum(), b.min()], atol=1e-6)
    assert bits == np.packbits(a > b, bitorder='little')[0]
    assert (first, count) == (40 + np.argmax(a > b), 64 - np.sum(a > b))

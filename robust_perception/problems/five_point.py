"""Essential matrices from five matches, by Nister's method (2004).

E = x B0 + y B1 + z B2 + B3 must satisfy det E = 0 and 2 E E' E = trace(E E') E. Those are ten cubics
in x, y and z, from which elimination leaves one polynomial of degree ten in z.
"""

from itertools import product

import numpy as np

from robust_perception.compiled import kernel
from robust_perception.problems.algebra import eliminate, real_roots

# The first ten are eliminated. Pairs among them differ by a factor z, and the rest are x, y or 1 times z^n.
_CUBIC = 'xxx yyy xxy xyy xxz xx yyz yy xyz xy x xz xzz y yz yzz 1 z zz zzz'.replace('1', '').split(' ')
_LINEAR = ('x', 'y', 'z', '')
_QUADRATIC = sorted({''.join(sorted(a + b)) for a, b in product(_LINEAR, repeat=2)})
_TO_QUADRATIC = np.array([[_QUADRATIC.index(''.join(sorted(a + b))) for b in _LINEAR] for a in _LINEAR])
_TO_CUBIC = np.array([[_CUBIC.index(''.join(sorted(a + b))) for b in _LINEAR] for a in _QUADRATIC])


@kernel
def essential_matrices(basis: np.ndarray, out: np.ndarray) -> int:
    """Write the essential matrices in the span of four rows of nine. Returns their number, at most ten."""
    system = _cubics(basis)
    eliminate(system)
    # Three equations that are linear in (x, y, 1), with polynomials in z as their coefficients.
    hidden = np.zeros((3, 3, 5))
    for row in range(3):
        for term in range(10):
            column = min(term // 3, 2)
            hidden[row, column, term - 3 * column] += system[4 + 2 * row, 10 + term]
            hidden[row, column, term - 3 * column + 1] -= system[5 + 2 * row, 10 + term]
    determinant, roots = np.zeros(11), np.empty(10)
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        for i in range(4):
            for j in range(4):
                minor = hidden[b, 0, i] * hidden[c, 1, j] - hidden[c, 0, i] * hidden[b, 1, j]
                for k in range(5):
                    determinant[i + j + k] += minor * hidden[a, 2, k]

    count, values = real_roots(determinant, roots), np.empty((2, 3))
    for r in range(count):
        for row in range(2):
            for column in range(3):
                value = 0.0
                for power in range(4, -1, -1):
                    value = value * roots[r] + hidden[row, column, power]
                values[row, column] = value
        x = values[0, 1] * values[1, 2] - values[0, 2] * values[1, 1]
        y = values[0, 2] * values[1, 0] - values[0, 0] * values[1, 2]
        one = values[0, 0] * values[1, 1] - values[0, 1] * values[1, 0]
        for e in range(9):
            out[r, e // 3, e % 3] = (
                x * basis[0, e] + y * basis[1, e] + one * (roots[r] * basis[2, e] + basis[3, e])
            )
    return count


@kernel
def _cubics(basis: np.ndarray) -> np.ndarray:
    gram, cofactors = np.zeros((3, 3, 10)), np.zeros((3, 10))
    for p in range(4):
        for q in range(4):
            term = _TO_QUADRATIC[p, q]
            for a in range(3):
                b, c = (a + 1) % 3, (a + 2) % 3
                cofactors[a, term] += basis[p, 3 + b] * basis[q, 6 + c] - basis[p, 3 + c] * basis[q, 6 + b]
                for b in range(3):
                    for k in range(3):
                        gram[a, b, term] += basis[p, 3 * a + k] * basis[q, 3 * b + k]
    system = np.zeros((10, 20))
    for term in range(10):
        half_trace = (gram[0, 0, term] + gram[1, 1, term] + gram[2, 2, term]) / 2
        for q in range(4):
            cubic = _TO_CUBIC[term, q]
            for a in range(3):
                system[9, cubic] += cofactors[a, term] * basis[q, a]
                for b in range(3):
                    total = -half_trace * basis[q, 3 * a + b]
                    for k in range(3):
                        total += gram[a, k, term] * basis[q, 3 * k + b]
                    system[3 * a + b, cubic] += total
    return system

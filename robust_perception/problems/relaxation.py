"""Proven lower bounds on quadratic forms in a rotation's entries, by semidefinite relaxation.

Adding the rules that a rotation obeys, each times any multiplier, changes no value of the form. If the sum
has no negative eigenvalue, the form is never negative. A solver proposes the multipliers, but the bound
comes from the eigenvalue, so an inexact solver can only make it weaker.
"""

from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import sparse

from robust_perception.dependencies import required

# What rounding may have done to an eigenvalue, as a share of the matrix's norm.
_ROUNDING = 4e-15


def least_on_rotations(form: np.ndarray, rotation: np.ndarray) -> float:
    """A bound on how far a form in (R row by row, 1) falls below its value at this rotation. At most 0."""
    return 4 * _least_eigenvalue(form, np.append(rotation, 1.0)[None])


def least_on_scaled_rotations(form: np.ndarray, scaled: np.ndarray, largest_scale: float) -> float:
    """The same for a form in (sR row by row, s, 1), where s is at most `largest_scale`.

    The entries of sR and s span the quadratic monomials of a quaternion of length sqrt(s), so this
    is the sum-of-squares relaxation of a quartic in that quaternion.
    """
    point = np.append(scaled, [np.linalg.norm(scaled[0]), 1.0])
    # The rules also admit a negative s with the third row reversed, which projects alike.
    twin = point * np.repeat([1, -1, 1], [6, 4, 1])
    return (4 * largest_scale**2 + 1) * _least_eigenvalue(form, np.array([point, twin]))


def _least_eigenvalue(form: np.ndarray, points: np.ndarray) -> float:
    """Of the form less its value at the points, at the best multipliers found. The last variable is 1."""
    form, rules = form.copy(), _rules(len(form))
    form[-1, -1] = 0.0
    form[-1, -1] = -points[0] @ form @ points[0]
    norm = float(np.linalg.norm(form)) or 1.0
    form /= norm
    proposed = form + np.tensordot(_multipliers(form, rules), rules, 1)
    # If the points are optimal, the exact multipliers have them in their null space.
    effects = (rules @ points.T).reshape(len(rules), -1).T
    correction = np.linalg.lstsq(effects, -(proposed @ points.T).ravel(), rcond=1e-9)[0]
    polished = proposed + np.tensordot(correction, rules, 1)
    least = [np.linalg.eigvalsh(each)[0] - _ROUNDING * np.linalg.norm(each) for each in (proposed, polished)]
    return norm * min(0.0, float(max(least)) - _ROUNDING)


def _multipliers(form: np.ndarray, rules: np.ndarray) -> np.ndarray:
    """Those that make the least eigenvalue greatest."""
    clarabel = required('clarabel', 'a certificate of this model')
    columns, rows = np.tril_indices(len(form))
    packing = np.where(rows == columns, 1.0, np.sqrt(2))
    terms = np.concatenate([-rules, np.eye(len(form))[None]])[:, rows, columns] * packing
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solver = clarabel.DefaultSolver(
        sparse.csc_matrix((len(terms), len(terms))),
        -np.eye(len(terms))[-1],
        sparse.csc_matrix(terms.T),
        form[rows, columns] * packing,
        [clarabel.PSDTriangleConeT(len(form))],
        settings,
    )
    return np.nan_to_num(np.array(solver.solve().x[:-1]), posinf=0.0, neginf=0.0)


@cache
def _rules(size: int) -> np.ndarray:
    """Twenty independent forms that vanish on (sR, s): orthogonal rows and columns, and the right hand."""
    entry, scale = np.eye(size)[:9].reshape(3, 3, size), np.eye(size)[9]
    rules = [
        lines[a].T @ lines[b] - (a == b) * np.outer(scale, scale)
        for lines in (entry, entry.transpose(1, 0, 2))
        for a, b in combinations_with_replacement(range(3), 2)
    ][:-1]
    for a, b in product(range(3), repeat=2):
        minor = np.outer(entry[a - 2, b - 2], entry[a - 1, b - 1])
        minor -= np.outer(entry[a - 2, b - 1], entry[a - 1, b - 2])
        rules.append(minor - np.outer(scale, entry[a, b]))
    return np.array([rule + rule.T for rule in rules]) / 2

"""What a place looks like from above, whichever way it was entered. Lengths are in voxels.

The magnitude of a plan's Fourier transform ignores a shift and turns with the plan, as in Fourier-Mellin
image registration. So one correlation ranks many places, and a second one checks the few best.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from robust_perception.compiled import vectorised
from robust_perception.geometry.poses import levelling_rotation
from robust_perception.scans.planar.scan import PlanarScan
from robust_perception.scans.scan import Scan

_GRID, _CELL = 128, 3.0
_RADII, _ANGLES = np.linspace(6, 56, 20), 120
SIGNATURE_SHAPE = len(_RADII), _ANGLES // 2 + 1
# Streets and rooms look much the same after a quarter turn.
_HEADINGS = 3
# The sine of the largest angle between a wall's normal and the horizon.
_UPRIGHT = 0.7
_FREQUENCIES = np.hypot(*np.meshgrid(fft.fftfreq(_GRID), fft.rfftfreq(_GRID), indexing='ij'))
# Low frequencies are blobs that fit anywhere, and the highest do not survive a degree of error.
_BAND = ((1 - np.exp(-((_FREQUENCIES / 0.08) ** 2))) * np.exp(-((_FREQUENCIES / 0.4) ** 2))).astype('f4')


class PlaceDescriptor(NamedTuple):
    plan: np.ndarray
    """x + iy of the upright surfaces, about the sensor."""
    signature: np.ndarray
    """For each radius of the plan's spectrum, the harmonics over its angles."""


class Similarity(NamedTuple):
    score: float
    """The correlation of the two plans where they fit best, up to 1."""
    distance: float
    """Between the sensors there."""


def describe_place(scan: Scan | PlanarScan) -> PlaceDescriptor:
    if isinstance(scan, PlanarScan):
        return _describe_plan((scan.points[:, 0] + 1j * scan.points[:, 1]) / scan.voxel)
    surface = scan.surface
    level = np.eye(3) if scan.up is None else levelling_rotation(scan.up)
    upright = (np.abs(surface.normals @ level[2]) < _UPRIGHT) & (surface.reliability > 0.5)
    return _describe_plan(
        (surface.points[upright] + surface.origin / surface.voxel) @ (level[0] + 1j * level[1])
    )


def _describe_plan(plan: np.ndarray) -> PlaceDescriptor:
    plan = np.unique(np.round(plan[np.abs(plan) < (_GRID / 2 - 1) * _CELL])).astype(np.complex64)

    magnitude = np.abs(fft.fftshift(fft.fft2(_images(plan[None])[0])))
    places = _GRID / 2 * (1 + 1j) + np.outer(_RADII, np.exp(1j * np.pi * np.arange(_ANGLES) / _ANGLES))
    polar = np.sqrt(ndimage.map_coordinates(magnitude, [places.real, places.imag], order=1))
    polar -= polar.mean(axis=1, keepdims=True)
    return PlaceDescriptor(plan, fft.rfft(polar / (np.linalg.norm(polar) + 1e-9)).astype(np.complex64))


def resemblances(place: PlaceDescriptor, signatures: np.ndarray) -> np.ndarray:
    """A rough score against each of a stack of signatures, to choose those worth a `similarity`."""
    return _by_heading(place, signatures).max(axis=1)


def similarity(place: PlaceDescriptor, other: PlaceDescriptor) -> Similarity:
    [scores] = _by_heading(place, other.signature[None])
    peaks = np.flatnonzero((scores >= np.roll(scores, 1)) & (scores >= np.roll(scores, -1)))
    turns = np.exp(1j * np.pi * peaks[np.argsort(-scores[peaks])[:_HEADINGS]] / _ANGLES)
    images = _images(turns.astype(np.complex64)[:, None] * place.plan)
    spectra = fft.rfft2(np.concatenate([_images(other.plan[None]), images]))
    correlations = fft.irfft2(_cross_spectra(spectra, _BAND), overwrite_x=True)
    heading, *shift = np.unravel_index(np.argmax(correlations), correlations.shape)
    # A half turn takes pixel k to -1 - k, and conjugating the spectrum takes it to -k.
    cells = (np.array(shift) + (heading >= len(turns))) % _GRID
    return Similarity(float(correlations.max()), _CELL * float(np.hypot(*np.minimum(cells, _GRID - cells))))


def _by_heading(place: PlaceDescriptor, signatures: np.ndarray) -> np.ndarray:
    return fft.irfft(np.einsum('nrh,rh->nh', signatures, place.signature.conj()), _ANGLES)


def _images(plans: np.ndarray) -> np.ndarray:
    images = np.zeros((len(plans), _GRID, _GRID), np.float32)
    rows, columns = ((part / _CELL + _GRID / 2).astype(int) for part in (plans.real, plans.imag))
    images[np.arange(len(plans))[:, None], rows, columns] = 1
    return images


@vectorised
def _cross_spectra(spectra: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Of the first with each of the others, and then with each of those after a half turn.

    They are first given unit power, and half whitened so that one long wall does not outvote all else.
    """
    flat, weights, others = spectra.reshape(len(spectra), -1), band.reshape(-1), len(spectra) - 1
    gains, crossed = np.empty(len(flat), np.float32), np.empty((2 * others, len(weights)), np.complex64)
    for k in range(len(flat)):
        power = np.float32(0)
        for i in range(len(weights)):
            square = flat[k, i].real * flat[k, i].real + flat[k, i].imag * flat[k, i].imag
            gain = weights[i] / np.sqrt(np.sqrt(square) + np.float32(1))
            flat[k, i], power = flat[k, i] * gain, power + square * gain * gain
        gains[k] = 1 / np.sqrt(2 * power / _GRID**2 + 1e-9)
    for k in range(others):
        for i in range(len(weights)):
            first = flat[0, i] * (gains[0] * gains[k + 1])
            crossed[k, i], crossed[others + k, i] = flat[k + 1, i].conjugate() * first, flat[k + 1, i] * first
    return crossed.reshape(2 * others, spectra.shape[1], spectra.shape[2])

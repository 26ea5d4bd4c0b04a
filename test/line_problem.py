"""A Problem as a user would write one."""

import numpy as np


class Line:
    """y = slope * x + offset."""

    parameter_count = 2
    residual_dims = 1

    def __init__(self, x, y):
        self.design, self.y = np.column_stack([x, np.ones(len(x))]), y
        self.size, self.scale = len(x), float(np.std(y))

    def solve(self, weights):
        roots = np.sqrt(weights)
        return np.linalg.lstsq(self.design * roots[:, None], self.y * roots, rcond=None)[0]

    def residuals(self, model):
        return np.abs(self.design @ model - self.y)


def spoiled_line(seed, outliers, count=200, noise=0.05):
    """The problem for y = 2 x + 1, and which of its points are true."""
    random = np.random.default_rng(seed)
    x, true = random.uniform(-5, 5, count), np.arange(count) >= outliers * count
    return Line(
        x, np.where(true, 2 * x + 1 + random.normal(0, noise, count), random.uniform(-9, 11, count))
    ), true

"""The loops' residuals against the noise bound."""

import io

import numpy as np

from robust_perception.report.contents import Report
from robust_perception.report.markup import data_uri, printable, text

_BINS = 50
# Residuals beyond these multiples of the bound go into the outermost bins.
_LEAST, _MOST = 1e-3, 1e5


def residual_plot(report: Report) -> str:
    residuals = np.array([loop.residual for loop in report.loops], float)
    accepted, known = np.array([loop.accepted for loop in report.loops], bool), ~np.isnan(residuals)
    if not known.any():
        return ''
    bound = report.noise_bound if report.noise_bound and 0 < report.noise_bound < np.inf else None
    picture = _histogram(residuals[known], accepted[known], bound, report.loops_name)
    words = 'A residual is the misfit to the final poses, in stated standard deviations.'
    if bound:
        above, within = np.sum(accepted & (residuals > bound)), np.sum(~accepted & (residuals <= bound))
        words += f' Accepted above the bound of {bound:.3g}: {above:,}. Rejected within it: {within:,}.'
    if not known.all():
        words += f' With no residual, because nothing else connects their ends: {np.sum(~known):,}.'
    return f'<img alt="A histogram of the residuals" src="{picture}"><p class="quiet">{text(words)}</p>'


def _histogram(residuals: np.ndarray, accepted: np.ndarray, bound: float | None, name: str) -> str:
    # Slow to import, and a drive with no loops has no use for it.
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

    middle = bound or 1.0
    residuals = np.clip(residuals, _LEAST * middle, _MOST * middle)
    edges = np.geomspace(min(residuals.min(), middle / 5) / 2, max(residuals.max(), middle * 5) * 2, _BINS)
    figure = Figure(figsize=(5.6, 2.5), constrained_layout=True)
    axes = figure.add_subplot(xscale='log', xlabel='residual', ylabel=printable(name).replace('$', r'\$'))
    kept, dropped = (np.histogram(residuals[kind], edges)[0] for kind in (accepted, ~accepted))
    axes.stairs(kept + dropped, edges, baseline=kept, fill=True, color='#c9243f', label='rejected')
    axes.stairs(kept, edges, fill=True, color='#2fa86a', label='accepted')
    if bound:
        axes.axvline(bound, color='#18212e', linestyle='--', linewidth=1, label=f'bound, {bound:.3g}')
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f'{value:g}'))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.spines[['top', 'right']].set_visible(False)
    axes.legend(loc='lower left', bbox_to_anchor=(0, 1), ncol=3, frameon=False, borderaxespad=0)
    file = io.BytesIO()
    figure.savefig(file, format='svg', metadata={'Date': None})
    return data_uri('image/svg+xml', file.getvalue())

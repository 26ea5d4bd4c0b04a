"""Which method takes which model."""

from robust_perception.errors import InputError
from robust_perception.fitting.settings import METHOD_NAMES
from robust_perception.limits import limit_on

_QUASICONVEX = ('linear', 'fundamental', 'homography', 'triangulation')
_TAKES = {
    'levelled_bnb': ('levelled',),
    'gtm': ('linear', 'planar_motion', 'rigid', 'panorama'),
    'tree_search': _QUASICONVEX,
    'ibco': _QUASICONVEX,
}


def methods_for(model: str | None) -> list[str]:
    """None stands for a `Problem` of the user's own."""
    return [name for name in METHOD_NAMES if model in _TAKES.get(name, (model,))]


def require_method(method: str, model: str | None, rows: int = 0, asked_as: str = '') -> None:
    """`asked_as` is the setting that calls for the method, if it is not `method` itself."""
    if method not in methods_for(model):
        *most, last = (repr(name) for name in _TAKES[method])
        models = f'models {", ".join(most)} and {last}' if most else f'model {last}'
        raise InputError(
            f'{asked_as or method} applies only to the {models}; '
            f'this one takes {", ".join(methods_for(model))}'
        )
    if method in _TAKES and rows > (most_rows := limit_on('searched matches')):
        raise InputError(
            f'{asked_as or method} takes at most {most_rows:,} rows, not {rows:,}: use auto, or fewer rows'
        )

"""ROS 2 parameter files, as people and `ros2 param dump` write them."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.text import decode_lines, excerpt, to_narrow
from robust_perception.io.yaml_text import Loader, yaml_documents
from robust_perception.limits import check_count
from robust_perception.settings import Settings

_KEY = 'ros__parameters'
_DEEPEST = 20


class Section(NamedTuple):
    node: str
    """With its namespace and a leading slash. It may hold the wildcards * and **."""
    values: dict[str, Any]
    """Nested names are joined by dots."""


class _Pairs(list[tuple[Any, Any]]):
    """A mapping that keeps repeated keys, as in files that were joined end to end."""


class _Loader(Loader):
    pass


_Loader.add_constructor('tag:yaml.org,2002:map', lambda loader, node: _Pairs(loader.construct_pairs(node)))


def read_sections(path: FilePath) -> list[Section]:
    with naming_failures('read', path):
        text = '\n'.join(decode_lines(to_narrow(read_bytes(path, 'bytes of settings'))))
        documents = (each for each in yaml_documents(text, _Loader) if each is not None)
        sections: list[Section] = []
        for count, (names, value) in enumerate(each for root in documents for each in _leaves((), root)):
            check_count('it', count, 'YAML entries')
            if _KEY not in names[1:]:
                found = excerpt(': '.join(names) or str(value))
                raise InputError(f'{found} is not under a node and its {_KEY}, as in "/**: {_KEY}: ..."')
            split = names.index(_KEY, 1)
            node = '/' + '/'.join(each.strip('/') for each in names[:split])
            name = '.'.join(names[split + 1 :])
            if not name and value is not None:
                raise InputError(f'{_KEY} of {excerpt(node)} must hold names with values')
            if not sections or sections[-1].node != node or name in sections[-1].values:
                sections.append(Section(node, {}))
            if name:
                sections[-1].values[name] = value
        return sections


def format_sections(sections: Mapping[str, Settings]) -> str:
    """Every setting of each node, under its help."""
    lines = []
    for node, settings in sections.items():
        lines += [f'{node}:', f'  {_KEY}:']
        for name, declaration in settings.declarations().items():
            comment = f'{declaration.help} Takes {declaration.values}.'
            lines += textwrap.wrap(comment, 100, initial_indent='    # ', subsequent_indent='    # ')
            lines += [f'    {name}: {json.dumps(getattr(settings, name), ensure_ascii=False)}', '']
    return '\n'.join(lines)


def _leaves(names: tuple[str, ...], value: Any) -> Iterator[tuple[tuple[str, ...], Any]]:
    if len(names) > _DEEPEST:
        raise InputError('it is nested too deeply')
    if isinstance(value, _Pairs):
        for name, inner in value:
            yield from _leaves((*names, str(name)), inner)
    else:
        yield names, value

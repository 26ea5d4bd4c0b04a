"""ROS 2 parameter files, as people and `ros2 param dump` write them."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import yaml

from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures, read_bytes
from robust_perception.io.text import decode_lines, excerpt, to_narrow
from robust_perception.settings import Settings

_KEY = 'ros__parameters'
_DEEPEST, _MOST_ENTRIES = 20, 100_000


class Section(NamedTuple):
    node: str
    """With its namespace and a leading slash. It may hold the wildcards * and **."""
    values: dict[str, Any]
    """Nested names are joined by dots."""


class _Pairs(list[tuple[Any, Any]]):
    """A mapping that keeps repeated keys, as in files that were joined end to end."""


class _Loader(yaml.SafeLoader):
    pass


_Loader.add_constructor('tag:yaml.org,2002:map', lambda loader, node: _Pairs(loader.construct_pairs(node)))


def read_sections(path: FilePath) -> list[Section]:
    with naming_failures('read', path):
        text = '\n'.join(decode_lines(to_narrow(read_bytes(path))))
        try:
            documents = [each for each in yaml.load_all(text, _Loader) if each is not None]
        except (yaml.YAMLError, ValueError, RecursionError) as error:
            raise InputError(f'it is not YAML: {_problem(error)}') from None
        sections: list[Section] = []
        for count, (names, value) in enumerate(each for root in documents for each in _leaves((), root)):
            if count > _MOST_ENTRIES:
                raise InputError(f'it has over {_MOST_ENTRIES} entries')
            if _KEY not in names[1:]:
                found = excerpt(': '.join(names) or str(value))
                raise InputError(f'{found} is not under a node and its {_KEY}, as in "/**: {_KEY}: ..."')
            split = names.index(_KEY, 1)
            node, name = (
                '/' + '/'.join(each.strip('/') for each in names[:split]),
                '.'.join(names[split + 1 :]),
            )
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


def _problem(error: Exception) -> str:
    mark = getattr(error, 'problem_mark', None)
    if not mark:
        return str(error).splitlines()[0]
    problem = getattr(error, 'problem', '')
    at_tab = mark.buffer[mark.pointer : mark.pointer + 1] == '\t'
    return f'line {mark.line + 1}: {"it has a tab, where YAML takes only spaces" if at_tab else problem}'

"""The nodes' settings from files and arguments. The launch files and `replay` read them alike."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import yaml

from robust_perception.errors import InputError
from robust_perception.io.files import FilePath, naming_failures
from robust_perception.io.parameter_files import Section, read_sections
from robust_perception.parameters.declarations import (
    ImageNodeSettings,
    LoopNodeSettings,
    MatchNodeSettings,
    PlaceNodeSettings,
    ScanNodeSettings,
)
from robust_perception.settings import Declaration, Settings, unknown_name

KINDS: dict[str, type[Settings]] = {
    'scan_registration': ScanNodeSettings,
    'place_matching': PlaceNodeSettings,
    'loop_closure': LoopNodeSettings,
}
"""The nodes that map together."""
ALL_KINDS: dict[str, type[Settings]] = {
    **KINDS,
    'match_estimation': MatchNodeSettings,
    'image_matching': ImageNodeSettings,
}
# Alone, lost odometry waits for its keyframe. In the chain it may go on, as loops can link the new part.
DEFAULTS: dict[str, dict[str, Any]] = {'scan_registration': {'restart_after': 5}}
_FLAGS_OF_ROS = dict.fromkeys(('use_sim_time', 'start_type_description_service'), Declaration(False, ''))
_QOS = 'qos_overrides.'


def settings_from(node: str, values: dict[str, Any]) -> Any:
    declared = ALL_KINDS[node].declarations()
    return ALL_KINDS[node](**{name: each for name, each in values.items() if name in declared})


def name_within(namespace: str, name: str) -> str:
    return '/'.join(['', *filter(None, namespace.split('/')), name])


class ChainValues:
    """For each node, the values that were given, checked. Later ones win."""

    def __init__(self, alone: Collection[str] = ()) -> None:
        """For the chain, unless nodes that run `alone` are named."""
        self.values = {node: {} if alone else dict(DEFAULTS.get(node, {})) for node in alone or KINDS}
        self.warnings: list[str] = []

    def settings(self, node: str) -> Any:
        return settings_from(node, self.values[node])

    def read(self, path: FilePath, namespace: str = '') -> None:
        """A node's sections from other namespaces count only if none is from this one, and all are of one."""
        sections = read_sections(path)
        with naming_failures('use', path):
            readers = [_readers(each, sections, namespace, self.values) for each in sections]
            if not any(readers):
                raise InputError(f'it has no parameters for {", ".join(self.values)}')
            for section, nodes in zip(sections, readers, strict=True):
                for name, value in section.values.items() if nodes else ():
                    if not self._set(nodes, name, value):
                        self.warnings.append(f'{path}: {_unknown(nodes, name)}')

    def assign(self, assignment: str) -> None:
        """`[NODE:]NAME:=VALUE`, as after `--ros-args -p`."""
        target, sign, text = assignment.partition(':=')
        node, _, name = target.rpartition(':')
        if not sign:
            raise InputError(f'{assignment!r} is not of the form [NODE:]NAME:=VALUE')
        if node and node not in self.values:
            raise InputError(unknown_name('node', node, self.values))
        self.set_text([node] if node else list(self.values), name, text)

    def set_text(self, nodes: Sequence[str], name: str, text: str) -> None:
        known = [each for node in nodes if (each := ALL_KINDS[node].declarations().get(name))]
        if not known:
            raise InputError(_unknown(nodes, name))
        try:
            is_text = isinstance(known[0].default, str) or not text
            self._set(nodes, name, text if is_text else yaml.safe_load(text))
        except yaml.YAMLError:
            raise InputError(f'{name} must be {known[0].allowed}, not {text!r}') from None

    def _set(self, nodes: Iterable[str], name: str, value: Any) -> bool:
        """Whether any of the nodes has such a parameter."""
        known = False
        for node in nodes:
            if declaration := ALL_KINDS[node].declarations().get(name, _FLAGS_OF_ROS.get(name)):
                if value is None:  # It could mean the default as well as empty text.
                    hint = ' ("" is empty text)' if declaration.allowed == 'text' else ''
                    raise InputError(f'{name} of {node} has no value: it must be {declaration.allowed}{hint}')
                self.values[node][name], known = declaration.checked(f'{name} of {node}', value), True
            elif name.startswith(_QOS) and isinstance(value, str | int):
                self.values[node][name], known = value, True
        return known


def _readers(
    section: Section, sections: Sequence[Section], namespace: str, known: Collection[str]
) -> list[str]:
    def matches(pattern: str, node: str) -> bool:
        parts = {'**': '(/[^/]+)*', '*': '/[^/]+'}
        expression = ''.join(parts.get(each, '/' + re.escape(each)) for each in pattern.split('/') if each)
        return bool(re.fullmatch(expression, name_within(namespace, node)))

    last = section.node.rpartition('/')[2]
    if last in known:
        named = {each.node for each in sections if each.node.endswith(f'/{last}')}
        if any(matches(each, last) for each in named):
            return [last] if matches(section.node, last) else []
        if len(named) > 1:
            raise InputError(f'it has parameters for {" and ".join(sorted(named))}: keep one of them')
        return [last]
    nodes = [node for node in known if matches(section.node, node)]
    # A node's own file once had the section /** too. A copy of it is still for that node alone.
    best = max(nodes, key=lambda node: _share(section, node), default='')
    return [best] if best and _share(section, best) > 0.5 else nodes


def _share(section: Section, node: str) -> float:
    declared = ALL_KINDS[node].declarations().keys()
    return len(declared & section.values.keys()) / len(declared | section.values.keys())


def _unknown(nodes: Iterable[str], name: str) -> str:
    known = {each for node in nodes for each in ALL_KINDS[node].declarations()}
    return unknown_name('parameter', name, sorted(known))

"""An argument that is passed to a launch file takes effect, or is refused. Importing this needs no ROS."""

import difflib
import os
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from robust_perception.errors import InputError
from robust_perception.io.matches.columns import ONE_CAMERA_A_VIEW, TWO_VIEWS
from robust_perception.nodes.launching.plan import Plan, flag
from robust_perception.parameters.values import ALL_KINDS
from robust_perception.replay.sources import NONE

# A shell leaves the ~ in `name:=~/path` alone.
_PATHS = 'params_file', 'rviz_config', 'bag', 'map_file', 'map_database'
# Launch and launch_ros read these themselves.
_OF_LAUNCH = (
    *('launch-prefix', 'launch-prefix-filter', 'emulate_tty', 'sigterm_timeout', 'sigkill_timeout'),
    *('ros_namespace', 'ros_remaps', 'global_params'),
)


class Given(NamedTuple):
    arguments: dict[str, str]
    """Those that the file declares, also where they are defaults or come from an including file."""
    parameters: dict[str, str]
    """Whatever else was passed, by `[NODE:]NAME`."""
    chosen: list[str]
    """The arguments that were passed, and neither empty nor their default."""
    typed: list[str]
    """Those of them that are on the command line."""


def given_of(
    configurations: Mapping[str, str],
    defaults: Mapping[str, str | None],
    nodes: Collection[str],
    passed: Sequence[str],
    command_line: Collection[str],
) -> Given:
    """Of the `configurations`, only those that were `passed` to this file have to be known to it."""
    others = {name: configurations[name] for name in passed if name not in (*defaults, *_OF_LAUNCH)}
    bare = {name for node in nodes for name in ALL_KINDS[node].declarations()}
    known = [*defaults, *bare, *(f'{n}:{name}' for n in nodes for name in ALL_KINDS[n].declarations())]
    for name in (name for name in others if name not in known):
        nearest = ''.join(f'did you mean {each!r}? ' for each in difflib.get_close_matches(name, known, n=1))
        raise InputError(
            f'unknown argument {name!r}: {nearest}This file takes what --show-args lists, '
            f'and the parameters of {", ".join(nodes)}'
        )
    arguments = {name: configurations[name] for name in defaults}
    chosen = [name for name in passed if name in defaults and arguments[name] not in ('', defaults[name])]
    typed = [name for name in chosen if f'{name}:={arguments[name]}' in command_line]
    arguments |= {name: os.path.expanduser(arguments[name]) for name in _PATHS if name in arguments}
    pushed = configurations.get('ros_namespace', '').rstrip('/')
    if pushed and not arguments['namespace'].startswith('/'):
        arguments['namespace'] = f'{pushed}/{arguments["namespace"]}'.rstrip('/')
    return Given(arguments, others, chosen, typed)


def void_warnings(plan: Plan, given: Given) -> list[str]:
    """Refuses what the other arguments make void.

    An including file passes the same arguments in each of its modes, so its own get a warning instead.
    """
    needs, warnings = _needs(plan, given.arguments), []
    for name, text in [*((name, given.arguments[name]) for name in given.chosen), *given.parameters.items()]:
        if (need := needs.get(name.rpartition(':')[2])) and text != NONE:
            warnings.append(f'{name}:={text} has no effect {need}')
            if name in given.typed or name in given.parameters:
                raise InputError(warnings[-1])
    return warnings


def _needs(plan: Plan, arguments: Mapping[str, str]) -> dict[str, str]:
    """By the name of an argument that nothing in this plan reads, why."""
    nodes, needs = {node.name: node.settings() for node in plan.nodes}, {}

    def void(why: str, *names: str) -> None:
        needs.update(dict.fromkeys(names, why))

    if not flag(arguments, 'rviz'):
        void('without rviz:=true', 'rviz_config', 'fixed_frame')
    if not getattr(nodes.get('place_matching'), 'robot', ''):
        void('without robot:=NAME', 'team')
    if not all(getattr(each, 'use_fixes', True) for each in nodes.values()):
        void('while the parameter use_fixes is false', 'fix')
    if scans := nodes.get('scan_registration'):
        if scans.reference == 'map':
            void('while localising in a map', 'state_file', 'team')
        else:
            of_maps = 'map_file', 'map', 'initialpose', *(('fix', 'nav2') if len(nodes) == 1 else ())
            void('without reference:=map', *of_maps)
        if scans.nav2:
            void('with nav2, which leaves that topic to the grid', 'map')
    if matches := nodes.get('match_estimation'):
        if 'image_matching' in nodes and not arguments['depth']:
            void('without depth:=TOPIC', 'odom_frame')
        if not matches.two_cameras:
            void('without two_cameras:=true', 'source_camera_info')
        if matches.model not in TWO_VIEWS:
            void(f'with the model {matches.model}', 'source_camera_info', 'two_cameras')
        if matches.model not in ONE_CAMERA_A_VIEW:
            void(f'with the model {matches.model}', 'camera_info', 'rectified')
        if matches.model != 'absolute_pose':
            void(f'with the model {matches.model}', 'gravity_frame')
    return needs

"""The manual's `ros2` commands, against the launch files and what the nodes declare.

`launch` is not on PyPI, so records stand in for its few classes. The launch files themselves are run.
"""

import os
import re
import runpy
import sys
from types import SimpleNamespace

import pytest
from manual_pages import ROOT, commands

from robust_perception.parameters.values import ALL_KINDS, ChainValues

LAUNCH_FILES = sorted(each.name for each in (ROOT / 'launch').glob('*.launch.py'))
RECORDS = {
    'ament_index_python.packages': {
        'PackageNotFoundError': KeyError,
        'get_package_share_directory': lambda package: ROOT,
    },
    'launch.actions': {
        'DeclareLaunchArgument': lambda name, default_value, description: (name, default_value),
        'OpaqueFunction': lambda function: function,
        'LogInfo': dict,
        'Shutdown': dict,
    },
    'launch.launch_description': {'LaunchDescription': list},
    'launch_ros.actions': {'Node': dict},
    'robust_perception.nodes.launching.including': {'passed_names': lambda context, _: context.passed},
}


@pytest.fixture
def described(monkeypatch):
    """Gives a launch file's arguments with their defaults, and the function that plans its nodes."""
    pytest.importorskip('rclpy')
    for module, names in RECORDS.items():
        monkeypatch.setitem(sys.modules, module, SimpleNamespace(**names))

    def describe(file):
        *arguments, plan = runpy.run_path(str(ROOT / 'launch' / file))['generate_launch_description']()
        return dict(arguments), plan

    yield describe
    for module in ('launching.actions', 'launching.chain'):
        sys.modules.pop(f'robust_perception.nodes.{module}', None)


def offered(title):
    """Types by full name, from the page that test_pages.py holds to the live nodes."""
    found = {}
    for section in (ROOT / 'docs/topics.md').read_text().split('\n## ')[1:]:
        table = next(each for each in section.split('\n\n') if each.startswith(f'| {title} |'))
        for name, kind in re.findall(r'^\| `(\S+)` \| (\w+/\w+)', table, re.M):
            found['/' + name.replace('~', section.split('`')[1]).lstrip('/')] = kind
    return found


@pytest.mark.parametrize('words', commands('ros2', 'launch'), ids=' '.join)
def test_a_launch_command_plans_its_nodes_without_a_warning(words, described, home):
    package, file, *assignments = words
    defaults, plan = described(file)
    given = dict(os.path.expandvars(each).split(':=') for each in assignments)
    assert None not in (defaults | given).values()
    actions = plan(SimpleNamespace(launch_configurations=defaults | given, passed=given, argv=assignments))
    assert actions[0].get('package') == package, actions[0]


@pytest.mark.parametrize('file', LAUNCH_FILES)
def test_every_launch_argument_is_documented(file, described):
    text = (ROOT / 'docs/launch.md').read_text()
    assert [name for name in described(file)[0] if f'`{name}`' not in text] == []


@pytest.mark.parametrize('words', [each for each in commands('ros2') if each[0] != 'launch'], ids=' '.join)
def test_any_other_command_names_what_a_node_has(words):
    match words:
        case 'param', 'set', node, name, value:
            assert not ALL_KINDS[node[1:]].declarations()[name].read_only
            ChainValues([node[1:]]).set_text([node[1:]], name, value)
        case ('param', 'dump', node, *_) | ('lifecycle', 'get', node):
            assert node[1:] in ALL_KINDS
        case 'service', 'call', name, kind:
            assert offered('Service')[name] == kind.replace('/srv/', '/')
        case 'topic', 'echo', name:
            assert name in offered('Publishes')
        case 'run', 'robust_perception', executable, *_:
            assert executable in (
                'robust-perception',
                'mapping_node',
                *(f'{node}_node' for node in ALL_KINDS),
            )
        case _:
            pytest.fail('this kind of command has no check')

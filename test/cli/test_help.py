import re
import subprocess
import sys

from robust_perception.cli import arguments
from robust_perception.graph.robust.methods import ESTIMATORS
from robust_perception.graph.settings import METHOD_NAMES
from robust_perception.problems.catalogue import MODELS
from robust_perception.replay.sources import INPUTS

SCRIPT = """
import contextlib, sys
sys.modules.update(dict.fromkeys(['numpy', 'numba', 'scipy', 'matplotlib', 'open3d', 'rclpy', 'rosbags']))
from robust_perception.cli.main import COMMANDS, main
from robust_perception.nodes import executables
for command in [], *([name] for name in COMMANDS):
    with contextlib.suppress(SystemExit):
        main([*command, '--help'])
nodes = 'scan_registration', 'match_estimation', 'image_matching', 'place_matching', 'loop_closure'
for node in *nodes, 'mapping':
    sys.argv = [f'{node}_node', '--help']
    assert getattr(executables, node)() == 0
"""


def test_every_help_comes_without_the_slow_imports():
    output = subprocess.check_output([sys.executable, '-c', SCRIPT], text=True)
    assert re.findall(r'usage: robust-perception (\w+)', output) == list(arguments.COMMANDS)
    assert len(re.findall(r'usage: \w+_node', output)) == 6


def test_the_help_lists_what_the_slow_modules_have():
    groups = re.findall(r'(\w[\w, ]*) \((.*?)\)', arguments._MODELS)
    listed = {name: columns for names, columns in groups for name in names.split(', ')}
    assert listed == {name: kind.columns for name, kind in MODELS.items()}
    assert tuple(arguments._TOPIC_HELP) == INPUTS
    assert set(METHOD_NAMES) == {'auto', *ESTIMATORS}

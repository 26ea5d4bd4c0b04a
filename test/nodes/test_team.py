"""Two robots and one `loop_closure`, in two network namespaces."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

AS_ROOT_OF_A_NETWORK = ['unshare', '--net', '--map-root-user']


def test_two_robots_end_up_in_one_map_frame():
    environment = os.environ | {'PATH': os.environ['PATH'] + ':/sbin:/usr/sbin'}
    trial = ['sh', '-c', f'{" ".join(AS_ROOT_OF_A_NETWORK)} ip link add near type veth peer name far']
    if subprocess.run(trial, capture_output=True, env=environment).returncode:
        pytest.skip('no network namespace with a veth pair can be made here')
    command = [*AS_ROOT_OF_A_NETWORK, sys.executable, Path(__file__).parents[1] / 'team_on_two_hosts.py']
    environment['RMW_IMPLEMENTATION'] = 'rmw_fastrtps_cpp'
    run = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout.splitlines()[-1])

    assert result['networks'] == 2
    assert result['robots_on_map'] == ['ann', 'bob']
    assert not result['first_waited']
    assert result['server']['poses_off_map'] == '0'
    for robot in ('ann', 'bob'):
        frame, metres, degrees = result['last_poses'][robot]
        assert (frame, metres < 0.5, degrees < 1.5) == ('map', True, True), result
    assert result['map_points']['ann'] == result['map_points']['bob'] > 0

import base64
import io
import re

import numpy as np
import pytest
from PIL import Image

from robust_perception.report.contents import Curve, Lane, LostStretch, Report, Timeline
from robust_perception.report.map_view import map_view
from robust_perception.report.page import write_report
from robust_perception.report.timeline_view import timeline_view

PATH = np.array([[10.0, 20, 0], [50, 40, 0]])


def in_metres(view, x, y):
    unit, left, top = (float(re.search(f'data-{name}="(.*?)"', view)[1]) for name in ('unit', 'left', 'top'))
    return [left + float(x) * unit, top - float(y) * unit]


@pytest.mark.parametrize(('partial', 'verdict'), [(False, 'ok"><b>OK'), (True, 'partial"><b>Partial')])
def test_a_partial_result_is_not_called_ok(tmp_path, partial, verdict):
    write_report(tmp_path / 'page', Report('', True, '', partial=partial))
    assert re.findall('class="verdict (.*?):', (tmp_path / 'page').read_text()) == [verdict]


def test_one_lost_scan_and_one_dip_in_100000_show_in_a_small_timeline():
    seconds, overlap = np.arange(100_000) / 10, np.random.default_rng(0).uniform(80, 100, 100_000)
    overlap[25_050] = 10
    lanes = [Lane('tracked', 'good', np.delete(seconds, 70_050)), Lane('too_few', 'lost', seconds[[70_050]])]
    timeline = Timeline(0, 10_000, lanes, [Curve('overlap', '%', seconds, overlap, 100)])
    view = timeline_view(Report('', True, '', timeline=timeline))
    assert len(view) < 20_000
    assert re.search('lane lost.*class="marks" d="(.*?)"', view)[1] == 'M700 0H701V100H700z'
    assert re.findall(r'L(\d+) \d+V90', view) == ['250']


def test_names_on_the_timeline_stay_text():
    name, one = '"><script>', np.ones(1)
    timeline = Timeline(0, 0, [Lane(name, 'lost', one)], [Curve(name, name, one, one)])
    view = timeline_view(Report('', True, '', timeline=timeline, lost=[LostStretch(1, 1, 1, name, PATH)]))
    assert '<script' not in view
    assert view.count('&quot;&gt;&lt;script&gt;') == 6


def test_a_lost_stretch_joins_the_poses_around_it_or_marks_the_only_one():
    ends = PATH, np.array([[np.nan] * 3, [30, 25, 0]]), np.full((2, 3), np.nan)
    view = map_view(Report('', True, '', paths={'': PATH}, lost=[LostStretch(0, 1, 1, '', e) for e in ends]))
    line = re.search('class="lost".*?class="loops" d="(.*?)"', view)[1]
    found = [in_metres(view, *each) for each in re.findall(r'(\d+) (\d+)', line)]
    np.testing.assert_allclose(found, [[10, 20], [50, 40], [30, 25], [30, 25]], atol=0.01)


@pytest.mark.parametrize('columns', [40, 8000])
def test_the_grid_lies_where_it_says_and_keeps_a_lone_occupied_cell(columns):
    cells = np.zeros((30, columns), np.int8)
    cells[0, 1], cells[-6:] = 100, -1
    view = map_view(Report('', True, '', grid=(cells, 40 / columns, (10.0, 20.0))))
    *box, data = re.search(
        'class="grid" x="(.*?)" y="(.*?)" width="(.*?)" height="(.*?)".*?base64,(.*?)"', view
    ).groups()
    x, y, width, height = map(float, box)
    assert in_metres(view, x, y + height) == pytest.approx([10, 20], abs=0.01)
    assert in_metres(view, x + width, y) == pytest.approx([50, 20 + 1200 / columns], abs=0.01)
    opacity = np.array(Image.open(io.BytesIO(base64.b64decode(data))).convert('RGBA'))[:, :, 3]
    assert opacity.shape[1] <= 3000
    assert np.argwhere(opacity == 255).tolist() == [[len(opacity) - 1, int(columns == 40)]]
    assert opacity[0].max() == 0 < opacity[-1].min()
    assert 'occupancy grid</label>' in view

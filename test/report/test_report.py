import base64
import hashlib
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

from robust_perception.report.contents import Loop, Report
from robust_perception.report.page import write_report
from robust_perception.report.picture import save_map_picture
from robust_perception.report.plan import plan_of
from robust_perception.scans.settings import ScanSettings

HOSTILE = '"\'></text></svg></title><script>alert(1)</script><img src=x onerror=alert(1)> $\\frac$ &amp;'


class Page(HTMLParser):
    def __init__(self, folder, report):
        super().__init__()
        self.tags, self.texts = [], []
        write_report(folder / 'report.html', report)
        self.feed((folder / 'report.html').read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def report_of(word, offset=(0, 0, 0)):
    """With `word` wherever a string goes."""
    points = np.random.default_rng(0).uniform(0, (40, 20, 3), (500, 3)) + offset
    return Report(
        title=word,
        ok=True,
        summary=word,
        facts={word: word},
        warnings=[word],
        points=points,
        paths={word: points[:5]},
        stations={word: points[0]},
        loops=[Loop(word, word, True, 0.5, points[:2], word), Loop(word, word, False, 90.0, None, word)],
        noise_bound=4.0,
        timings={word: np.array([0.1, 2.0])},
        settings={word: ScanSettings(voxel=0.3)},
        loops_name=word,
        tables={word: [(word,), (word,)]},
    )


def test_hostile_text_stays_text_everywhere(tmp_path):
    plain, hostile = Page(tmp_path, report_of('1 plain')), Page(tmp_path, report_of(HOSTILE))
    assert [(tag, list(attributes)) for tag, attributes in hostile.tags] == [
        (tag, list(attributes)) for tag, attributes in plain.tags
    ]
    assert hostile.texts.count(HOSTILE) == plain.texts.count('1 plain') > 10


def test_the_page_needs_no_other_file_and_its_policy_admits_its_script(tmp_path):
    page = Page(tmp_path, report_of('name\udcff'))
    links = [value for _, each in page.tags for name, value in each.items() if name in ('src', 'href')]
    assert len(links) == 2
    assert all(link.startswith('data:') for link in links)
    [policy] = [each['content'] for _, each in page.tags if 'http-equiv' in each]
    script = next(text for text in page.texts if 'getElementById' in text)
    assert base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() in policy


@pytest.mark.parametrize('points', [np.empty((0, 3)), np.full((4, 3), np.nan), np.zeros((1, 3))])
def test_a_failure_with_little_or_nothing_to_draw_still_gives_its_reason(tmp_path, points):
    page = Page(tmp_path, Report('Survey', False, 'the reason', points=points))
    assert 'No result:' in page.texts
    assert ' the reason' in page.texts
    assert ('There is no map.' in page.texts) == (len(points) != 1)


def test_the_plan_is_the_same_at_utm_coordinates():
    near, far = plan_of(report_of('a')), plan_of(report_of('a', (465_000, 5_249_000, 0)))
    np.testing.assert_allclose(far.stations['a'], near.stations['a'], atol=1e-6)
    assert near.shades.any()
    assert np.array_equal(far.shades, near.shades)


def test_the_picture_takes_no_name_for_a_formula(tmp_path):
    save_map_picture(tmp_path / 'map.png', report_of(HOSTILE))
    with Image.open(tmp_path / 'map.png') as picture:
        assert np.asarray(picture.convert('L')).std() > 1

import re
import runpy

import pytest
from manual_pages import PAGES, ROOT, commands

from benchmarks.__main__ import NAMES


def prose(page):
    return re.sub(r'```.*?```', '', page.read_text(), flags=re.S)


def anchors(page):
    """As GitHub derives them from the headings."""
    headings = re.findall(r'^#+ (.*)', prose(page), re.M)
    return {re.sub(r'[^\w\- ]', '', each.lower()).replace(' ', '-') for each in headings}


def links(page):
    found = re.findall(r'(?:\]\(|src=")(?!http)([^)"#]*)#?([^)"]*)', prose(page))
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in found]


@pytest.mark.parametrize('page', PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    broken = [
        f'{file.name}#{anchor}'
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert set(PAGES[1:]) - {file for file, _ in links(PAGES[0])} == set()


def test_the_architecture_names_real_files():
    table = re.findall(r'^\| `(\w+)/` \|.*\| `(\S+)` \|$', (ROOT / 'docs/architecture.md').read_text(), re.M)
    package = ROOT / 'robust_perception'
    assert {folder for folder, _ in table} == {each.parent.name for each in package.glob('*/__init__.py')}
    assert [each for each in table if not package.joinpath(*each).exists()] == []


def test_every_benchmark_is_described():
    text = (ROOT / 'docs/benchmarks.md').read_text()
    assert [name for name in NAMES if f'`{name}`' not in text] == []


def test_make_has_the_targets():
    targets = re.findall(r'^(\w+):', (ROOT / 'Makefile').read_text(), re.M)
    assert {words[0] for words in commands('make')} <= set(targets)


def test_no_kind_of_command_goes_unchecked():
    checked = {'make', 'robust-perception', 'ros2'}
    of_installing = {'pip', 'PIP_BREAK_SYSTEM_PACKAGES=1', 'rosdep', 'colcon', 'source', 'python'}
    assert {words[0] for words in commands()} - checked - of_installing == set()


def test_the_page_of_topics_is_that_of_the_live_nodes():
    pytest.importorskip('rclpy')
    script = runpy.run_path(str(ROOT / 'scripts/write_topics.py'))
    assert script['PAGE'].read_text() == script['topics_page'](), 'run scripts/write_topics.py'

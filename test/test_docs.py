import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / 'README.md', *sorted((ROOT / 'docs').glob('*.md'))]
EXAMPLES = [
    (page, code) for page in PAGES for code in re.findall(r'```python\n(.*?)```', page.read_text(), re.S)
]


@pytest.mark.parametrize(('page', 'code'), EXAMPLES, ids=[page.name for page, _ in EXAMPLES])
def test_a_python_example_gives_an_answer(page, code):
    names = {}
    exec(compile(code, str(page), 'exec'), names)
    assert names['estimate'].ok


def test_links_lead_to_files():
    links = [(page, link) for page in PAGES for link in re.findall(r'\]\((?!http)([^)#]+)', page.read_text())]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []

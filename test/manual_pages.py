"""The manual's pages, and the code in them."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / 'README.md', *sorted((ROOT / 'docs').glob('*.md'))]


def blocks(language):
    return [
        (page, code)
        for page in PAGES
        for code in re.findall(rf'```{language}\n(.*?)```', page.read_text(), re.S)
    ]


def commands(*start):
    """The rest of each distinct shell command that begins with these words."""
    lines = [line for _, code in blocks('sh') for line in code.replace('\\\n', ' ').splitlines()]
    split = [shlex.split(line.removeprefix('.venv/bin/'), comments=True) for line in lines]
    return list(
        dict.fromkeys(
            tuple(words[len(start) :]) for words in split if words and tuple(words[: len(start)]) == start
        )
    )

"""YAML as plain data. No tag builds an object, and aliases cannot blow a small file up."""

from collections.abc import Iterator
from typing import Any

import yaml

from robust_perception.errors import InputError
from robust_perception.limits import check_count


class Loader(yaml.SafeLoader):
    """Counts the entries of each document as they would be with every alias written out."""

    def compose_document(self) -> Any:
        self._entries, self._sizes = 0, dict[int, int]()
        return super().compose_document()

    def compose_node(self, parent: Any, index: Any) -> Any:
        before, is_alias = self._entries, self.check_event(yaml.AliasEvent)
        node = super().compose_node(parent, index)
        if is_alias and id(node) not in self._sizes:
            raise InputError('an alias refers to the entry that it is in')
        self._entries += self._sizes[id(node)] if is_alias else 1
        self._sizes[id(node)] = self._entries - before
        check_count('it', self._entries, 'YAML entries')
        return node


class TextLoader(Loader):
    """Builds only text, lists and mappings, and passes over tags, such as OpenCV's."""

    yaml_constructors = yaml.BaseLoader.yaml_constructors

    def flatten_mapping(self, node: Any) -> None:
        """The key << is text like any other."""


def yaml_documents(text: str | bytes, loader: type[Loader] = Loader) -> Iterator[Any]:
    try:
        yield from yaml.load_all(text, loader)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A value that does not suit its tag raises many kinds.
        raise InputError(f'it is not YAML: {_problem(error)}') from None


def _problem(error: Exception) -> str:
    mark = getattr(error, 'problem_mark', None)
    if not mark:
        return str(error).partition('\n')[0]
    problem = getattr(error, 'problem', '')
    at_tab = mark.buffer[mark.pointer : mark.pointer + 1] == '\t'
    return f'line {mark.line + 1}: {"it has a tab, where YAML takes only spaces" if at_tab else problem}'

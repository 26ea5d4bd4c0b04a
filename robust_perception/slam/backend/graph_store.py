"""The graph, and the state file that mirrors it."""

from collections.abc import Iterable
from pathlib import Path

from robust_perception.errors import InputError
from robust_perception.io.files import naming_failures
from robust_perception.io.graphs.journal import Journal
from robust_perception.io.graphs.loop_records import Record
from robust_perception.slam.backend.graph_builder import GraphBuilder


class GraphStore:
    """Resumes from the state file, if one is named. A file that it cannot read stays untouched."""

    def __init__(self, state_file: str = '') -> None:
        self.builder = GraphBuilder()
        self.journal = Journal(state_file) if state_file else None
        self.fault = ''
        """Why the state file is behind the graph."""
        self.unreadable = False
        self._unwritten: list[Record] = []
        self._synced = False
        if self.journal:
            try:
                records = self.journal.read()
                with naming_failures('resume from', self.journal.path):
                    self.builder = GraphBuilder(records)
            except InputError as error:
                self.unreadable = True
                self.fault = f'{error}. Mend that and restart, or call ~/reset to begin a new file'

    def add(self, records: Iterable[Record]) -> None:
        for record in records:
            if self.builder.add(record) and self.journal and not self.unreadable:
                self._unwritten.append(record)

    def replace(self, builder: GraphBuilder) -> Path | None:
        """Returns where the old state file now is. If it cannot be kept, InputError, and nothing changes."""
        self.write(durably=True)
        kept = self.journal.set_aside() if self.journal else None
        self.builder, self._unwritten = builder, []
        self.fault, self.unreadable, self._synced = '', False, False
        self.write(durably=True)
        return kept

    def write(self, durably: bool) -> bool:
        """Whether the file now holds all that the graph does. If not, a later call tries again."""
        behind = self._unwritten or self.fault or (durably and not self._synced)
        if self.journal and not self.unreadable and behind:
            try:
                self.journal.write(self._unwritten, self.builder.records.values(), durably)
            except InputError as error:
                self.fault = str(error)
            else:
                self._unwritten, self.fault, self._synced = [], '', durably
        return not self.fault

    def close(self) -> None:
        self.write(durably=True)
        if self.journal:
            self.journal.close()

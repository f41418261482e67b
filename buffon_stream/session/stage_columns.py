"""The columns of a flow's rows, as each stage is given them and as it leaves them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from buffon_stream.connectors.connector import Destination, is_address
from buffon_stream.formats.batches import Layout
from buffon_stream.formats.nested.known_fields import KnownFields
from buffon_stream.formats.table_shapes import TableShape
from buffon_stream.language.meaning.text_values import Sort
from buffon_stream.planner.scope import Scope
from buffon_stream.session.nested_changes import fields_left, matched_changes
from buffon_stream.session.table_changes import Changes


@dataclass(frozen=True)
class StageColumns:
    """The columns of a flow's origin, and what the stages so far have set and dropped."""

    names: tuple[str, ...] = ()
    layout: Layout | None = None
    set_names: tuple[str, ...] = ()
    dropped: frozenset[str] = frozenset()
    sorts: Mapping[str, Sort] = field(default_factory=dict, compare=False)  # of those set

    def after(self, changes: Changes) -> StageColumns:
        """Give the columns that one more stage leaves. It may set a name that was dropped."""
        set_names = tuple(dict.fromkeys([*self.set_names, *changes.set_names]))
        dropped = self.dropped.difference(changes.set_names).union(changes.drop)
        return replace(self, set_names=set_names, dropped=dropped)

    def shape(self, destination: Destination | None = None) -> TableShape:
        """Give the shape in which a destination writes these columns. With none, all are kept."""
        destination = destination or Destination("-", format="csv")
        path = None if destination.to == "-" or is_address(destination.to) else destination.to
        columns = self.names, self.layout, self.set_names, self.dropped
        how = destination.format, destination.separator, destination.is_separator_optional
        texts, times = (
            frozenset(name for name, sort in self.sorts.items() if sort is wanted)
            for wanted in (Sort.TEXT, Sort.TIMESTAMP)
        )
        return replace(TableShape.of(*columns, path, *how), text_names=texts, timestamp_names=times)

    @property
    def visible(self) -> list[str]:
        """The names that the next stage can read."""
        if not self.set_names and not self.dropped:
            return list(self.names)
        as_set = {name: name for name in self.set_names}
        return [as_set.get(name, name) for name in self.shape().columns]

    def matched(self, changes: Changes, scope: Scope) -> tuple[Changes, list[str]]:
        """Spell a stage's names as the columns and fields are, and list what it can read."""
        fields = KnownFields.of(self.names, self.layout)
        return matched_changes(changes, scope, fields, self.visible, self.set_names, self.dropped)

    def with_field(self, column: str | int | None) -> list[str]:
        """List the visible names, and the nested fields too if a coin's `column` may be one."""
        if not isinstance(column, str) or "." not in column:
            return self.visible
        fields = KnownFields.of(self.names, self.layout)
        left = fields_left(fields, [column], [*self.set_names, *self.dropped])
        return [*(name for name in self.visible if name not in left), *left]


@dataclass(frozen=True)
class RowPlan:
    """What an output of rows does to the columns that it is given."""

    given: StageColumns
    changes: Changes  # with each name spelt as its column is
    sorts: Mapping[str, Sort] = field(default_factory=dict, compare=False)  # of all that are set

    @property
    def columns(self) -> StageColumns:
        return replace(self.given.after(self.changes), sorts=self.sorts)

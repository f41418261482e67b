"""The name of a nested field, as against that of a column with a dot in it."""

from __future__ import annotations

from collections.abc import Iterable


class FieldPath(str):
    """A name such as user.age that leads into objects, by the keys in `steps`.

    It equals the plain text, so formulas, digests and messages treat it as any other name.
    """

    steps: tuple[str, ...]
    is_listed = False  # whether only a table's `columns` suggest it, so it may be a plain key

    @classmethod
    def of(cls, steps: Iterable[str]) -> FieldPath:
        steps = tuple(map(str, steps))
        path = cls(".".join(steps))
        path.steps = steps
        return path


def paths_among(names: Iterable[str]) -> list[FieldPath]:
    """Give those of the names that are nested."""
    return [name for name in names if isinstance(name, FieldPath)]


def steps_of(name: str) -> tuple[str, ...]:
    """Give the keys that lead to a column or a nested field."""
    return name.steps if isinstance(name, FieldPath) else (name,)


def is_inside(name: str, parent: str) -> bool:
    """Say whether a name is that of a field within another field or a column, at any depth."""
    steps, start = steps_of(name), steps_of(parent)
    return len(steps) > len(start) and steps[: len(start)] == start

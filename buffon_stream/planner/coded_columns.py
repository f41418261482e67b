"""Turns text and timestamps into the numbers that formulas work on, and back again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffon_stream.blocks.rows import TIMESTAMP, Cells, Words, column_of
from buffon_stream.language.expressions import Expression
from buffon_stream.language.meaning.text_values import FIRST_CODE, Coder, Sort
from buffon_stream.language.syntax.recursion_limit import planning
from buffon_stream.planner.scope import Scope


def as_codes(whole: Expression) -> tuple[Expression, NDArray[np.str_]] | None:
    """Rewrite a formula that picks words as one that picks places in an array of them.

    It gives None for any other, and for bare text, which is likely a formula in needless quotes.
    """
    if whole.kind != "call" or whole.value not in ("cond", "one_of"):
        return None
    coder = Coder(Scope().is_users_machine)
    with planning():
        if coder.sort(whole) is not Sort.TEXT:
            return None
        return coder.coded(whole, Sort.TEXT), np.array([*[""] * FIRST_CODE, *coder.codes])


@dataclass(frozen=True)
class Coding:
    """The codes of the words in a table's formulas, and the sorts of columns at one formula."""

    codes: Mapping[str, int] = field(default_factory=dict)
    sorts: Mapping[str, Sort] = field(default_factory=dict)

    def as_numbers(self, read: Mapping[str, Cells]) -> tuple[dict[str, Cells], Words]:
        """Give columns as numbers, and the words of the codes. Equal texts get equal codes."""
        codes, numbers = dict(self.codes), {}
        for name, cells in read.items():
            if cells.words:
                values, missing, words = cells.without_unused_words()
                assert words
                own = [codes.setdefault(text, FIRST_CODE + len(codes)) for text in words.texts]
                cells = Cells(np.array(own, np.int64)[values], missing)
            elif not cells.holds_numbers:
                cells = Cells(cells.values.view(np.int64), cells.missing)
            numbers[name] = cells
        typed = frozenset(self.codes).union(*(c.words.typed for c in read.values() if c.words))
        return numbers, Words([*[""] * FIRST_CODE, *codes], typed)

    def as_result(self, name: str, cells: Cells, words: Words) -> Cells:
        """Give a column that a formula made as the text or the timestamps that it stands for."""
        if (sort := self.sorts[name]) is Sort.NUMBER:
            return cells
        values = cells.values.astype(np.int64, copy=False)
        if sort is Sort.TEXT:
            return Cells(values, cells.missing, words)
        return Cells(values.view(TIMESTAMP), cells.missing)

    def shown(self, name: str, value: Any) -> str:
        """Write a column's value for a message."""
        if self.sorts.get(name) is Sort.TIMESTAMP:
            return f"{np.datetime64(int(value), 'us')}Z"
        if self.sorts.get(name) is Sort.TEXT or column_of(name) != name:
            words = (repr(word) for word, code in self.codes.items() if code == value)
            return next(words, "some other text")
        return str(int(value) if isinstance(value, np.bool_) else value)

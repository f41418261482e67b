"""Tosses in a column of any table that `formats` can open, such as a workbook or a folder.

Text, Arrow and Parquet files have readers of their own, which keep bookmarks. A format that is
added to the table of formats is read here, with no code of its own.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from buffon_stream.blocks.bits import Bits
from buffon_stream.errors import InputFormatError
from buffon_stream.field_paths import FieldPath
from buffon_stream.formats.batches import ArrowBatch, FileBatch, JsonBatch, TextBatch
from buffon_stream.formats.columnar.columnar_files import tosses_in_array
from buffon_stream.formats.nested.json_fields import OpenedRecords
from buffon_stream.formats.table_input import OpenedTable
from buffon_stream.formats.text.column_choice import chosen_column, columns_named
from buffon_stream.formats.text.delimited import SAMPLE
from buffon_stream.formats.text.toss_spellings import Tosses, family_of, toss_of_word


def cell_values(batch: FileBatch, names: list[str], at: int) -> list[Any]:
    """Give the cells of one column as Python values."""
    if isinstance(batch, TextBatch):
        return batch.texts(at)
    if isinstance(batch, JsonBatch):
        texts = [record.get(names[at], b"null") for record in batch.records]
        return list(json.loads(b"[%s]" % b",".join(texts)))
    return list(batch.table.column(at).to_pylist())


def field_values(batch: JsonBatch | ArrowBatch, path: FieldPath) -> list[Any]:
    """Give the cells of a nested field as Python values."""
    if isinstance(batch, JsonBatch):
        texts = OpenedRecords(batch.records).texts(path, b"null")
        return list(json.loads(b"[%s]" % b",".join(texts)))
    from buffon_stream.formats.nested.arrow_fields import field_of  # needs pyarrow

    return list(field_of(batch.table.column(path.steps[0]), path.steps[1:]).to_pylist())


def _is_first_toss(heading: str, samples: list[list[Any]], at: int) -> bool:
    """Say whether a guessed heading, such as "yes", is written just as the tosses under it are.

    A number in any column shows that the row of words above it is a header after all.
    """
    if toss_of_word(heading) is None or at >= len(samples):
        return False
    is_all_text = all(isinstance(values[0], str | None) for values in samples)
    families = {family_of(str(value).strip()) for value in samples[at]}
    return is_all_text and families == {family_of(heading)}


def table_tosses(table: OpenedTable, label: str, column: str | int | None) -> Iterator[Bits]:
    """Give the tosses of the column that the user asked for, or of the only one that has any."""
    batches, names, layout = filter(len, table.batches), table.names, table.layout
    if (first := next(batches, None)) is None:
        return
    samples = [cell_values(first[:SAMPLE], names, at) for at in range(min(len(names), 1000))]
    headings = list(layout.headings) if layout.has_header else names
    at, tosses = chosen_column(label, headings, samples, column), Tosses(column is not None)
    is_heading_guessed = layout.has_header and layout.schema is None and not layout.is_keyed
    is_named = column is not None and bool(columns_named(str(column), headings))
    if is_heading_guessed and not is_named and _is_first_toss(headings[at], samples, at):
        yield Bits.from_bools(np.array([tosses[headings[at]]], np.bool_))
    for batch in itertools.chain([first], batches):
        if isinstance(batch, ArrowBatch):
            yield tosses_in_array(batch.table.column(at), tosses, batch.label, batch.first_row)
            continue
        values = cell_values(batch, names, at)
        found = [None if isinstance(value, dict | list) else tosses[value] for value in values]
        if None in found:
            row = found.index(None)
            value = "" if values[row] is None else values[row]
            raise InputFormatError(f"{batch.place(row)}: {tosses.problem(value)}")
        yield Bits.from_bools(np.array(found, np.bool_))

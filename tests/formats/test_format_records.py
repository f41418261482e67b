"""The table of formats names real code, and a table's stored fields are accounted for."""

import dataclasses

import pytest
from support.helpers import buffon_here

from buffon_stream.formats.file_formats import FORMATS, WRITTEN_FORMATS, load
from buffon_stream.formats.table_options import TableSpec


@pytest.mark.parametrize("format", FORMATS, ids=lambda format: format.name)
def test_each_record_names_code_and_options_that_exist(format):
    references = (
        format.recogniser,
        format.reader,
        format.folder_reader,
        format.writer,
        format.sealer,
    )
    assert all(callable(load(reference)) for reference in filter(None, references))
    assert set(format.options) <= {field.name for field in dataclasses.fields(TableSpec)}


def test_a_fingerprint_holds_each_option_but_a_young_one_only_if_it_is_given():
    oldest = {"path", "command", "folder", "format", "separator", "decimal", "encoding", "header"}
    assert set(TableSpec("t").stored_fields("t")) == oldest
    fields = {field.name for field in dataclasses.fields(TableSpec)}
    stored = TableSpec("t", quoting="none", sheet="2026").stored_fields("t")
    assert set(stored) == fields - {"lone_column", "columns"}


@pytest.mark.parametrize("format", WRITTEN_FORMATS)
def test_a_table_gives_the_same_samples_in_each_format(format, tmp_path):
    source, copy = tmp_path / "t.csv", tmp_path / f"copy.{format}.zst"
    source.write_text("id,x\n" + "".join(f"r{row},{row}\n" for row in range(30)))
    buffon_here("apply", source, "--set", "x = x", "-o", copy)
    noise = "--set", "x = x + discrete_laplace(3)", "--seed", "1", "--format", "csv"
    assert buffon_here("apply", copy, *noise).stdout == buffon_here("apply", source, *noise).stdout

"""An integer of JSON with more digits than Python reads."""

from buffon_stream.formats.columnar.record_batches import ArrowRows
from tests.support.table_blocks import changes, save


def test_it_passes_into_arrow_as_text(tmp_path):
    digits = "7" * 5000
    source = save(str(tmp_path / "in.jsonl"), f'{{"n":{digits}}}\n{{"n":[1]}}\n')
    shape, [block] = changes(source, "o.arrow")
    [batch] = ArrowRows(shape).batches(block)
    assert batch["n"].to_pylist() == [digits, "[1]"]

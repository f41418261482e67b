"""Drawing from an expression whose names are given numbers."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

from buffon_stream.algebra.forms import as_form
from buffon_stream.generator.engine import Engine
from buffon_stream.generator.parameters import new_array, result_shape
from buffon_stream.language.expressions import Expression
from buffon_stream.language.meaning import Scope
from buffon_stream.language.versions import for_stream


def sample(engine: Engine, expr: str | Expression, size: Any, values: dict[str, Any]) -> Any:
    shape, scope = result_shape(values.pop("size", size), []), Scope()
    scope.names.update({name: as_form(Fraction(value)) for name, value in values.items()})
    root = for_stream(scope.machine(expr), 2, not engine.entropy.is_keyed)
    engine.fill_from_graph(root, out := new_array(shape, root.machine.dtype))
    return out if shape else out.item()

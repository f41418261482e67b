"""Loading a pipeline file for a run, or refusing it with all its errors."""

from __future__ import annotations

import os
from collections.abc import Sequence

from buffon_stream import advice
from buffon_stream.pipeline.config.reading import Loader
from buffon_stream.session.pipeline_routes import Pipeline


@advice.through("pipeline")
def load_pipeline(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Pipeline:
    """Read and plan a pipeline file, with each KEY=VALUE of `overrides` in place of its own.

    Raise a UsageError that gives every mistake with its line.
    """
    loader = Loader(path, overrides)
    if not loader.document.is_sound():
        from buffon_stream.pipeline.config.checking import Checker  # slow to import

        Checker(loader).document.raise_problems()
    return loader.pipeline

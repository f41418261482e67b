"""The names of the regular files that belong to one output: its parts and their drafts.

An output that rotates writes name-000000.ext, name-000001.ext and so on. Each of those is a part,
and an output that does not rotate has the one part 0, under its plain name. A part that would
mislead a reader while it is unfinished is written as a draft, name.ext.partial, and renamed at its
end. A run locks the file that it has open, which is how other runs know to keep away.
"""

from __future__ import annotations

import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path

from buffon_stream.errors import UsageError
from buffon_stream.file_access.durability import draft_of
from buffon_stream.platforms.files import is_locked

DRAFT_SUFFIX = ".partial"
SECOND_DRAFT_SUFFIX = draft_of(Path(DRAFT_SUFFIX)).suffix  # of a file that is made from a draft
DRAFT_SUFFIXES = DRAFT_SUFFIX, DRAFT_SUFFIX + SECOND_DRAFT_SUFFIX


@dataclass(frozen=True)
class OutputFiles:
    """The files that an output at `path` may write."""

    path: Path
    rotates: bool = False
    draft_suffixes: tuple[str, ...] = ()  # after a part's name. The open file has the first
    keeps_inner_suffix: bool = False  # whether a part of name.csv.gz ends in .csv.gz

    @property
    def _stem_and_suffix(self) -> tuple[str, str]:
        inner = Path(self.path.stem).suffix if self.keeps_inner_suffix else ""
        return self.path.stem.removesuffix(inner), inner + self.path.suffix

    def part(self, number: int) -> Path:
        """Give the path that a part has once it is finished."""
        if not self.rotates:
            return self.path
        stem, suffix = self._stem_and_suffix
        return self.path.with_name(f"{stem}-{number:06}{suffix}")

    def open_part(self, number: int) -> Path:
        """Give the path that a part has while it is written."""
        if not self.draft_suffixes:
            return self.part(number)
        return Path(f"{self.part(number)}{self.draft_suffixes[0]}")

    def part_number(self, name: str, drafts: bool = True) -> int | None:
        """Give the number of the part or draft of this name, or None if it is not the output's."""
        number = r"-(\d{6,})" if self.rotates else "()"
        pattern = number.join(map(re.escape, self._stem_and_suffix))
        if drafts:
            pattern += f"(?:{'|'.join(map(re.escape, self.draft_suffixes))})?"
        match = re.fullmatch(pattern, name)
        return int(match[1] or 0) if match else None

    def existing(self, drafts: bool = True) -> list[Path]:
        """List the files that exist already. Raise UsageError if another run has one of them."""
        found = self.path.parent.glob(f"{glob.escape(self._stem_and_suffix[0])}*")
        ours = sorted(f for f in found if self.part_number(f.name) is not None and f.is_file())
        for path in filter(is_locked, ours):
            raise UsageError(f"another run is writing {path}")
        return [path for path in ours if self.part_number(path.name, drafts) is not None]


def refuse_other_writers(path: str | Path, own: Path | None = None) -> None:
    """Refuse a file that another run is writing, be it in place or as a draft.

    `own` is the one of those two whose lock the caller holds.
    """
    whole = os.path.realpath(path)
    for name in (whole, whole + DRAFT_SUFFIX):
        is_own = own is not None and name == os.path.realpath(own)
        if not is_own and os.path.isfile(name) and is_locked(name):
            raise UsageError(f"another run is writing {path}")

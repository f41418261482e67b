"""An order and a digest of a pandas frame's rows, which depend on their values and not their order.

The seeded samples of a Dask frame depend on every detail here, so none of it uses pandas' hashes.
"""

from __future__ import annotations

import datetime
import hashlib
import numbers
import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.uint64]  # one for each row

_MISSING = np.uint64(0xFFF8_0000_0000_0001)  # the bits of a NaN, and so of no float that is there
_HAS_STEADY_TEXT = (
    str,
    bytes,
    numbers.Number,
    np.generic,
    datetime.date,
    datetime.time,
    datetime.timedelta,
    uuid.UUID,
)


def _text(value: Any) -> str:
    """Write a cell as text that is the same in every process, unlike an address in a `repr`."""
    if isinstance(value, _HAS_STEADY_TEXT):
        return str(value)
    if isinstance(value, np.ndarray):
        return _text(value.tolist())
    if isinstance(value, Mapping):
        return _text(list(value.items()))
    if isinstance(value, list | tuple):
        return repr([_text(item) for item in value])
    return ""


def _codes_of_texts(texts: Iterable[str]) -> Codes:
    encoded = (text.encode(errors="surrogatepass") for text in texts)
    return np.frombuffer(b"".join(hashlib.sha256(text).digest()[:8] for text in encoded), "<u8")


def _codes(series: Any) -> Codes:
    """Give 64 bits for each cell: a number's or a time's own, and otherwise a hash of its text."""
    is_there = series.notna().to_numpy()
    present, kind = series[is_there], series.dtype.kind
    codes = np.full(len(series), _MISSING)
    if kind in "biuf":
        wide = {"f": np.float64, "u": np.uint64}.get(kind, np.int64)
        codes[is_there] = present.to_numpy(wide).view(np.uint64)
    elif kind in "mM":  # in microseconds, since the default unit differs between pandas' versions
        codes[is_there] = present.to_numpy(f"{kind}8[us]").view(np.uint64)
    elif series.dtype.name in ("str", "string", "category"):  # each text is hashed only once
        places, distinct = present.factorize()
        codes[is_there] = _codes_of_texts(map(_text, distinct.tolist()))[places]
    else:
        codes[is_there] = _codes_of_texts(map(_text, present.tolist()))
    return codes


def _mixed(columns: Sequence[Codes], length: int) -> Codes:
    """Fold each row's codes into one, with the finishing step of SplitMix64 after each."""
    mixed = np.zeros(length, np.uint64)
    for codes in columns:
        mixed += codes + np.uint64(0x9E37_79B9_7F4A_7C15)
        mixed = (mixed ^ (mixed >> 30)) * np.uint64(0xBF58_476D_1CE4_E5B9)
        mixed = (mixed ^ (mixed >> 27)) * np.uint64(0x94D0_49BB_1331_11EB)
        mixed ^= mixed >> 31
    return mixed


def order_and_digest(table: Any) -> tuple[NDArray[np.intp], str]:
    """Give the rows' positions in an order that their values decide, and a digest of the values.

    An unnamed level of the index only orders rows that are otherwise alike, and is no part of the
    digest. It may be a mere count, which a merge hands out in whatever order the rows arrive.
    """
    values = [_codes(column) for _, column in table.items()]
    labels: list[Codes] = []
    levels = table.index.to_frame(index=False, name=range(table.index.nlevels))
    for name, (_, level) in zip(table.index.names, levels.items(), strict=True):
        (labels if name is None else values).append(_codes(level))
    mixed = _mixed(values, len(table))
    order = np.argsort(mixed)
    if not np.diff(mixed[order]).all():  # only ties need this slower sort
        order = np.lexsort((_mixed(labels, len(table)), mixed))
    digest = hashlib.sha256(f"{len(table)} rows".encode())
    for codes in values:
        digest.update(codes[order].astype("<u8").tobytes())
    return order, digest.hexdigest()

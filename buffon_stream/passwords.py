"""Hiding the passwords of addresses in text that is about to be shown.

An address can be typed wherever a path, a name or a number is expected, so any message may quote
one. It may be misspelt, cut short, or have lost a slash by being treated as a path. Where text
could be a password, it is hidden. Each pattern takes linear time.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable

_HIDDEN = "***"
# What follows a scheme, up to the next one or the line's end. One letter would be a drive.
_AFTER_SCHEME = re.compile(r"(?<=\w\w)(:[/\\]++)((?:(?!://).)*+)")
_USER_AND_COLON = re.compile(r"[^\s/\\:\[]*+:")
_AUTHORITY = re.compile(r"[^\s/\\]*+")
_HOST_AND_PORT = re.compile(r"[^:]++:(?:[0-9]{0,9}+|port)(?:[/?]|[:;,.)\"']*+(?:\s|$))", re.I)
_CUT_HOST = re.compile(r"[^\s/…]*+…")
_REST_OF_WORD = re.compile(r"[^\s\"'…]*+")
_AFTER_COLON = re.compile(r":[^\s/\\\"']++")
_PARAMETER = re.compile(r"(password=|pwd=)[^&\s\"']++", re.I)
_SHORTEST_SECRET = 5  # characters. Hiding a shorter one would garble messages, and so reveal it
_secrets: dict[str, str] = {}  # each with what is shown in its place, the longest first


def keep_secret(value: str, shown: str) -> None:
    """Have `hide_passwords` show other text wherever this value stands, from now on."""
    global _secrets
    if len(value := value.strip()) >= _SHORTEST_SECRET:
        spellings = dict.fromkeys([value, repr(value)[1:-1]], shown)
        _secrets = dict(sorted((_secrets | spellings).items(), key=lambda pair: -len(pair[0])))


def hide_passwords(text: str) -> str:
    """Return the text with *** in place of the login of each address, and with no kept secret."""
    for secret, shown in _secrets.items():
        text = shown.join(piece.replace(secret, shown) for piece in text.split(shown))
    text = _AFTER_SCHEME.sub(lambda match: match[1] + _without_login(match[2]), text)
    text = _AFTER_COLON.sub(lambda match: _without_bare_password(match[0]), text)
    return _PARAMETER.sub(rf"\1{_HIDDEN}", text)


def without_passwords(arguments: Iterable[object]) -> list[object]:
    """Return an exception's arguments, with the passwords hidden in those that are text."""
    return [hide_passwords(each) if isinstance(each, str) else each for each in arguments]


def hide_passwords_in_record(record: logging.LogRecord) -> bool:
    """Hide the passwords in a log record. As a logger's filter, this lets every record pass."""
    message = record.getMessage()
    if (hidden := hide_passwords(message)) != message:
        record.msg, record.args = hidden, None
    return True


def _without_login(rest: str) -> str:
    """Hide the login at the start of the text that follows a scheme, such as redis://."""
    if user := _USER_AND_COLON.match(rest):
        # A password may hold any character, so only the last @ is sure to come after it.
        if "@" in rest[user.end() :]:
            host = rest[rest.rindex("@") :]
            if cut := _CUT_HOST.match(host):  # what looks like the host may be more of the password
                return f"{_HIDDEN}…{host[cut.end() :]}"
            return _HIDDEN + host
        if "@" not in user[0] and not _HOST_AND_PORT.match(rest):  # it was cut before its @
            return _REST_OF_WORD.sub(_HIDDEN, rest, count=1)
    # A login with no colon is often a token, or a password whose colon was forgotten.
    authority = _AUTHORITY.match(rest)
    if authority and (login := authority[0].rpartition("@")[0]):
        return _HIDDEN + rest[len(login) :]
    return rest


def _without_bare_password(word: str) -> str:
    """Hide the password in :PASSWORD@HOST, which is part of an address that has no scheme."""
    _, at_sign, host = word.rpartition("@")
    return f":{_HIDDEN}@{host}" if at_sign else word

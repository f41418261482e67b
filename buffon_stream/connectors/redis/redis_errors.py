"""Turning what went wrong with Redis into an error for the user, or a reason to try again."""

from __future__ import annotations

import re
import ssl

from buffon_stream.connectors.redis.redis_addresses import RedisAddress
from buffon_stream.errors import RunError, UsageError, import_extra, reason

_PASSING_REFUSALS = {
    "OOM": "Redis is out of memory",
    "BUSY": "Redis is busy with a script",
    "MISCONF": "Redis cannot save to its disk",
    "NOREPLICAS": "Redis has too few replicas",
}
# When a command in a script fails, Redis 6 puts the script's line before the error, and later
# versions put it after.
_SCRIPT_LINE = re.compile(
    r"^Error running script \(call to f_\w+\): (?:@user_script: ?(\d+): )+-?"
    r"| script: [0-9a-f]{40}, on @user_script:(\d+)\.$"
)
_UNNAMED_COMMAND = "The user executing the script can't run this command"  # up to Redis 7.0


class Unavailable(Exception):
    """A try failed, and a later one may not. The text names no host, since /healthz shows it."""


def explain_failure(error: Exception, address: RedisAddress, verb: str, script: str) -> Exception:
    """Return the error to raise in place of one from coredis. `script` is the Lua that we run."""
    kinds = import_extra("coredis", "redis").exceptions
    cause = _first_cause(error)
    text, command = _unwrapped(reason(cause), script)
    code = text.partition(" ")[0]
    if isinstance(cause, kinds.WrongTypeError) or code == "WRONGTYPE":
        return UsageError(f"cannot {verb} {address}: that key holds something else")
    if isinstance(cause, kinds.AuthenticationRequiredError):
        text = "Redis needs a password. Set BUFFON_REDIS_PASSWORD"
    elif isinstance(cause, kinds.AuthenticationError):
        text = "Redis refused the password or the user name"
    elif isinstance(cause, kinds.UnknownCommandError):  # its text would quote the arguments
        text = "the server must be Redis 6 or later, with EVAL"
    elif isinstance(cause, kinds.AskError):  # MOVED is one too
        text = (
            f"the Redis cluster keeps that key on the node {cause.host}:{cause.port}. "
            "Redirects are not followed, so put that node in the address"
        )
    elif isinstance(cause, ssl.SSLError) and cause.errno == ssl.SSL_ERROR_SSL:
        text = f"TLS failed: {text}"
    elif not isinstance(cause, kinds.ResponseError | kinds.RedisClusterError):
        return Unavailable("Redis does not answer")
    elif code in _PASSING_REFUSALS:
        return Unavailable(_PASSING_REFUSALS[code])
    elif command and text.startswith(_UNNAMED_COMMAND):
        text = f"this user has no permissions to run the {command.lower()!r} command"
    elif address.password:  # these are the server's own words, which might repeat it
        text = text.replace(address.password, "***")
    return RunError(f"cannot {verb} {address}: {text}")


def _first_cause(error: BaseException) -> BaseException:
    """Follow an error's causes and groups to the error that began it."""
    while cause := (
        error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__
    ):
        error = cause
    return error


def _unwrapped(text: str, script: str) -> tuple[str, str | None]:
    """Return an error without its place in the script, and the command at that place."""
    place = _SCRIPT_LINE.search(text)
    if not place:
        return text, None
    lines = dict(enumerate(script.split("\n"), 1))
    call = re.search(r"redis\.call\('(\w+)'", lines.get(int(place[1] or place[2]), ""))
    return text.replace(place[0], ""), call[1] if call else None

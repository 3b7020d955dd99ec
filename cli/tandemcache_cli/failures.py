"""How a command fails: with one line and an exit code that a script can act on."""

from enum import IntEnum

import click

from tandemcache import errors
from tandemcache_cli.terminal import printable


class Exit(IntEnum):
    NO = 1  # the key is absent, the condition does not hold, the cluster is not healthy
    USAGE = 2
    UNAVAILABLE = 3
    OUTCOME_UNKNOWN = 4
    UNAUTHORIZED = 5
    INTERRUPTED = 130


class Failure(click.ClickException):
    def __init__(self, message: str, code: Exit = Exit.NO) -> None:
        super().__init__(printable(message))
        self.exit_code = code  # type: ignore[misc]


def from_error(error: errors.Error) -> Failure:
    match error:
        case errors.Unavailable():
            return Failure(str(error), Exit.UNAVAILABLE)
        case errors.OutcomeUnknown():
            return Failure(str(error), Exit.OUTCOME_UNKNOWN)
        case errors.Unauthorized():
            return Failure(f"{error} (see --token-file and TANDEMCACHE_TOKEN)", Exit.UNAUTHORIZED)
        case errors.LimitExceeded():
            return Failure(str(error), Exit.USAGE)
    return Failure(str(error))

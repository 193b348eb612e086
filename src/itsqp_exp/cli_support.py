"""What the commands share: KEY=VALUE arguments, and errors in a line or two."""

import atexit
import contextlib
import gc
import logging
import sys
from collections.abc import Callable
from functools import cache
from typing import NoReturn

from itsqp_exp.errors import InputError, suggest
from itsqp_exp.files import is_disk_full
from itsqp_exp.passwords import hide_passwords

BAD_INPUT = 2


def read_keys(arguments: list[str], defaults: dict[str, str], usage: str | None) -> dict[str, str]:
    """The defaults, updated by KEY=VALUE arguments. `--help` prints the usage and exits."""
    if {"-h", "--help"} & set(arguments):
        print(usage)
        sys.exit(0)
    keys = dict(defaults)
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if key not in defaults or not equals:
            raise InputError(f"{argument!r} is not KEY=VALUE with a known key. {suggest(key, defaults)}")
        keys[key] = value
    return keys


def describe_os_error(error: OSError) -> str:
    place = f" ({error.filename})" if error.filename else ""
    if is_disk_full(error):
        return f"The disk is full{place}. Finished jobs are kept: free some space and run the same command again."
    return f"{error.strerror or error}{place}. Check output_dir, and ITSQP_CACHE if it is set."


class _ToStandardError(logging.Handler):
    """To the present standard error. Logging to a closed one prints the exception at hand, with any password in it."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError, ValueError):
            print(self.format(record), file=sys.stderr, flush=True)


def show_messages() -> None:
    """Send the package's notices to standard error, as plain lines."""
    logger = logging.getLogger("itsqp_exp")
    if not logger.handlers:
        logger.addHandler(_ToStandardError())
        logger.setLevel(logging.INFO)
        logger.propagate = False


@cache
def collect_garbage_less() -> None:
    """For a process of our own. Importing and compiling make millions of lasting objects, which need no scanning."""
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)


def run_command(main: Callable[[], int]) -> NoReturn:
    show_messages()
    try:
        sys.exit(main())
    except InputError as error:
        print(hide_passwords(f"Error: {error}"), file=sys.stderr)
        sys.exit(BAD_INPUT)
    except BrokenPipeError:  # As under `| head`: nobody is left to tell.
        sys.exit(1)
    except OSError as error:
        print(f"Error: {describe_os_error(error)}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)

"""An exception as its author needs it: located in their own code, without the package's frames above it."""

import traceback

from itsqp_exp.sources.imports import is_users_file


def describe_error(error: BaseException) -> tuple[str, str]:
    """One line that names the user's file and line; and the traceback from where their code begins, if it does."""
    report = traceback.TracebackException.from_exception(error)
    own = [index for index, frame in enumerate(report.stack) if is_users_file(frame.filename)]
    message = f"{type(error).__name__}: {error}"
    if not own:
        return message, "".join(report.format_exception_only()).rstrip() if isinstance(error, SyntaxError) else ""
    last = report.stack[own[-1]]
    del report.stack[: own[0]]
    return f"{message} ({last.filename}, line {last.lineno})", "".join(report.format(chain=False)).rstrip()

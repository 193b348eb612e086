"""python -m itsqp_exp.tracking sync|ui [output_dir=DIR] [tracking.uri=URI] [tracking.experiment=NAME] [port=N]

sync  brings the MLflow store up to date with the result files.
ui    does the same, then serves the MLflow UI and prints links to the runs and to their ranking over seeds.
"""

import signal
import sys
from pathlib import Path

from itsqp_exp.cli_support import read_keys, run_command
from itsqp_exp.errors import InputError
from itsqp_exp.passwords import hide_passwords
from itsqp_exp.results.store import Store
from itsqp_exp.tracking import address
from itsqp_exp.tracking.sync import EXPERIMENT, Tracker, describe_failure
from itsqp_exp.tracking.ui import serve


def _read_keys(arguments: list[str]) -> dict[str, str]:
    defaults = {"output_dir": "outputs", "tracking.uri": "", "tracking.experiment": EXPERIMENT, "port": "0"}
    try:
        keys = read_keys([word for word in arguments if word not in ("sync", "ui")], defaults, __doc__)
    except InputError as error:  # It quotes the argument, which may be a URI under a misspelt key.
        raise InputError(hide_passwords(str(error))) from None
    if not (keys["port"].isdecimal() and int(keys["port"]) < 2**16):
        raise InputError(f"port={keys['port']} must be a whole number below 65536.")
    if not keys["tracking.experiment"]:
        raise InputError(f"tracking.experiment needs a name; leave it out for {EXPERIMENT}.")
    return keys


def _is_elsewhere(folder: Path, uri: str) -> bool:
    """Whether the URI names a store that may hold runs although the folder has no results."""
    path = address.sqlite_file(uri)
    return uri != address.embedded_uri(folder) and (path is None or path.is_file())


def main(arguments: list[str]) -> int:
    keys = _read_keys(arguments)
    folder = Path(keys["output_dir"]).expanduser()
    uri, count = address.resolve_uri(folder, keys["tracking.uri"]), len(Store(folder).paths())
    if not count and not ("ui" in arguments and _is_elsewhere(folder, uri)):
        raise InputError(f"There are no results in output_dir={folder}. Run a sweep first, such as `make run`.")
    try:
        tracker = Tracker(folder, uri, keys["tracking.experiment"])
        logged = tracker.sync(progress=True)
    except InputError:
        raise
    except Exception as error:  # MLflow, SQLAlchemy, SQLite and requests each raise their own.
        raise InputError(describe_failure(error, folder, uri)) from error
    state = f"up to date but for {len(tracker.rejected)} that it did not take" if tracker.rejected else "up to date"
    print(f"MLflow is {state}: {count} jobs, {logged} of them newly logged.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    return serve(tracker, int(keys["port"])) if "ui" in arguments else int(bool(tracker.rejected))


if __name__ == "__main__":
    run_command(lambda: main(sys.argv[1:]))

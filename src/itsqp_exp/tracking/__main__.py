"""python -m itsqp_exp.tracking sync|ui [output_dir=DIR] [tracking.uri=URI] [tracking.experiment=NAME] [port=N]

sync  brings the MLflow store up to date with the result files.
ui    does the same, then serves the MLflow UI and prints the link to the table of runs.
"""

import signal
import sys
from pathlib import Path

from tqdm import tqdm

from itsqp_exp.cli import read_keys, run_command
from itsqp_exp.errors import InputError
from itsqp_exp.results.store import Store
from itsqp_exp.tracking.sync import EXPERIMENT, Tracker, describe_failure
from itsqp_exp.tracking.ui import serve


def main(arguments: list[str]) -> int:
    defaults = {"output_dir": "outputs", "tracking.uri": "", "tracking.experiment": EXPERIMENT, "port": "0"}
    keys = read_keys([word for word in arguments if word not in ("sync", "ui")], defaults, __doc__)
    if not (keys["port"].isdecimal() and int(keys["port"]) < 2**16):
        raise InputError(f"port={keys['port']} must be a whole number below 65536.")
    folder = Path(keys["output_dir"]).expanduser()
    paths = Store(folder).paths()
    if not paths:
        raise InputError(f"There are no results in output_dir={folder}. Run a sweep first, such as `make run`.")
    try:
        tracker = Tracker(folder, keys["tracking.uri"], keys["tracking.experiment"])
        logged = tracker.sync(tqdm(paths, unit="job", disable=None, leave=False))
    except InputError:
        raise
    except Exception as error:  # MLflow, SQLAlchemy, SQLite and requests each raise their own.
        raise InputError(describe_failure(error, folder, keys["tracking.uri"])) from error
    print(f"MLflow is up to date: {len(paths)} jobs, {logged} of them newly logged.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    return serve(tracker, int(keys["port"])) if "ui" in arguments else 0


if __name__ == "__main__":
    run_command(lambda: main(sys.argv[1:]))

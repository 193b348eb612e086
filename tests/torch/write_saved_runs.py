"""Saves each of `saved_runs` halfway, in each way, with the points that it then reaches.

Run it with a release on the path: PYTHONPATH=RELEASE/src python tests/torch/write_saved_runs.py ARCHIVE.tar.xz
"""

import io
import pickle
import sys
import tarfile
import warnings
from pathlib import Path
from types import ModuleType

import torch


def saved(value):
    torch.save(value, file := io.BytesIO())
    return file.getvalue()


def runs_without_their_path():
    """A pickled lambda holds the name of its file."""
    for name in ("tests", "tests.torch", "tests.torch.saved_runs"):
        module = sys.modules[name] = ModuleType(name)
    exec(compile(Path(__file__).with_name("saved_runs.py").read_text(), "saved_runs.py", "exec"), vars(module))
    return module


def main(path):
    warnings.simplefilter("ignore")
    runs = runs_without_their_path()
    with tarfile.open(path, "w:xz") as archive:
        for name, build in runs.RUNS.items():
            model, optimizer = runs.train(*build(), range(runs.SAVED_AT))
            files = {
                "state_dicts.pt": saved([model.state_dict(), optimizer.state_dict()]),
                "objects.pt": saved((model, optimizer)),
                "objects.pickle": pickle.dumps((model, optimizer)),
                "report.pickle": pickle.dumps(optimizer.report()),
            }
            files["reached.pt"] = saved(runs.resume(model, optimizer))
            for file, content in files.items():
                member = tarfile.TarInfo(f"{name}/{file}")
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))


if __name__ == "__main__":
    main(sys.argv[1])

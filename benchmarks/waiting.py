"""Times what a person waits for, and the compiled iteration, beside an earlier commit in the same run.

The commit comes from this checkout's history, and runs on the libraries of this environment.
"""

import argparse
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
OVERHEAD = str(Path(__file__).with_name("overhead.py"))
BASELINE, BASELINE_NEEDS = "0eecfc6", "seaborn==0.13.2"
# ITSQP and `auto` without a metric take the same steps in both versions.
# Each time is the least of a few, set-up included.
ITERATIONS = """
import json, sys
from itsqp_exp import Settings, load_problem, make_method, solve
from itsqp_exp.problems.sets import select
times, auto = [], {"metric": "none"} if hasattr(make_method("auto"), "metric") else {}
for problem in map(load_problem, sys.argv[1:] or select("cutest")):
    for name, options in (("itsqp", {}), ("auto", auto)):
        outcomes = [solve(problem, make_method(name, **options), Settings(early_stop=False)) for _ in range(3)]
        times.append(min(outcome.seconds for outcome in outcomes))
print(json.dumps(times))
"""


class Version:
    """One version of the package, with a working folder and a cache of its own."""

    def __init__(self, source: Path, folder: Path) -> None:
        self.source, self.folder = source, folder
        self.own = Path(shutil.copytree(source / "examples" / "own", folder / "own"))
        self.python("-m", "compileall", "-q", str(source / "src"))  # As installing does.

    def python(self, *arguments: str) -> str:
        environment = {**os.environ, "PYTHONPATH": str(self.source / "src"), "ITSQP_CACHE": str(self.folder / "cache")}
        environment.pop("MLFLOW_TRACKING_URI", None)
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        return done.stdout

    def sweep(self, *arguments: str) -> float:
        began = time.perf_counter()
        self.python("-m", "itsqp_exp", *arguments)
        return time.perf_counter() - began

    def first_run(self) -> float:
        for name in ("cache", "outputs"):
            shutil.rmtree(self.folder / name, ignore_errors=True)
        return self.sweep("-m", "+experiment=quick")

    def rerun(self, edit: bool) -> float:
        if edit:
            path = self.own / "heavy_ball.py"
            path.write_text(path.read_text().replace("self.beta *", "self.beta * 0.99 *"))
        return self.sweep("--config-dir", str(self.own), "solver=heavy_ball", "problems=smoke", f"force={not edit}")


def check_out(commit: str, folder: Path) -> None:
    archive = subprocess.run(["git", "-C", str(ROOT), "archive", commit], capture_output=True)
    if archive.returncode:
        sys.exit(f"This benchmark needs a git checkout that has the commit {commit}.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    install = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-deps", "--target"]
    subprocess.run([sys.executable, *install, str(folder / "src"), BASELINE_NEEDS], check=True)


def measure(versions: list[Version], rounds: int, names: list[str]) -> pd.DataFrame:
    """The versions take turns, so that both meet the same load."""
    first = np.median([[version.first_run() for version in versions] for _ in range(rounds)], axis=0)
    for version in versions:
        version.rerun(edit=False)
    reruns = [[[version.rerun(edit) for version in versions] for edit in (False, True)] for _ in range(rounds + 1)]
    forced, edited = np.median(reruns, axis=0)
    solves = [[json.loads(version.python("-c", ITERATIONS, *names)) for version in versions] for _ in range(rounds)]
    seconds = np.min(solves, axis=0)
    overhead = [[json.loads(version.python(OVERHEAD)) for version in versions] for _ in range(rounds + 1)]
    rows = {
        "make run with an empty cache, s": first,
        "forced rerun of smoke, s": forced,
        "rerun after an edit, s": edited,
        "edit over forced": edited / forced,
        "compiled solves in total, s": seconds.sum(axis=1),
        "compiled solve, geometric mean, ms": 1e3 * np.exp(np.log(seconds).mean(axis=1)),
    }
    for method in overhead[0][0]:
        rows[f"minimize beside its callbacks, {method}, us"] = np.min(
            [[us[method] for us in pair] for pair in overhead], 0
        )
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["baseline", "now"])
    return table.assign(now_over_baseline=table.now / table.baseline)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems on which to time the iteration; all of `cutest` by default")
    parser.add_argument("--baseline", default=BASELINE, help="the commit to compare with")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks/waiting.csv"))
    arguments = parser.parse_args()
    print(f"Timing this version and {arguments.baseline}, which takes about twelve minutes.", flush=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        check_out(arguments.baseline, folder / "source")
        versions = [Version(folder / "source", folder / "baseline"), Version(ROOT, folder / "now")]
        table = measure(versions, arguments.rounds, arguments.names)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(arguments.output, index_label="measure")
    print(table.to_string(float_format="{:,.2f}".format))


if __name__ == "__main__":
    main()

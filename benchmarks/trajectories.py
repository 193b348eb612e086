"""Records a digest of the iterates of many runs, or compares them with a record, bit for bit.

Record before a change that should not alter any number, and compare after it:

    python benchmarks/trajectories.py record before.json
    python benchmarks/trajectories.py compare before.json --groups auto minimize

Only the public interface is used, so a record can come from another commit. It holds for one machine.
"""

import argparse
import hashlib
import json
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, rosen, rosen_der
from threadpoolctl import threadpool_limits

from itsqp_exp import Refusal, list_methods, list_problems, load_problem, minimize, solve, sweep

Runs = Iterator[tuple[str, Callable[[], list[Any]]]]
SMALL = ("HS6", "HS46", "BT11", "HS71", "HS21", "HS38")


def solved(name: str, method: str, compiled: bool, **keys: Any) -> list[Any]:
    try:
        outcome = solve(load_problem(name), method, compiled=compiled, early_stop=False, **keys)
    except Refusal:
        return ["refused"]
    steps = [outcome.trace[column] for column in ("x", "alpha", "beta", "u_norm", "v_norm")]
    return [outcome.status, outcome.compiled, outcome.x, outcome.gradient_samples, outcome.effective_samples, *steps]


def solves(names: Any, method: str, compiled: bool, *settings: dict[str, Any]) -> Runs:
    for keys in settings:
        for name in names:
            yield f"{method} {name} {keys}", partial(solved, name, method, compiled, **keys)


def development(problems: str, **selection: Any) -> list[str]:
    return list(list_problems(problems, half="development", **selection).name)


def methods() -> Runs:
    """Every method as plain Python, with both finishes, and with sampled constraints."""
    for method in list_methods().name:
        for keys in ({}, {"finish": "average"}, {"finish": "average", "constraint_noise": 1e-3}):
            yield from solves(SMALL[1:4], method, False, {"iterations": 60} | keys)


def compiled() -> Runs:
    for method in ("itsqp", "ssqp"):
        yield from solves(SMALL, method, True, {}, {"finish": "average"})


def auto() -> Runs:
    """The default on whole sets, since some branches are taken on few problems."""
    names = development("cutest", max_n=30) + development("cutest_limits", max_n=15)
    yield from solves(names, "auto", True, {"noise": 0.0}, {"noise": 1e-3, "iterations": 3000})
    yield from solves(names[::2], "auto", True, {"variable_factor": 1e3, "iterations": 2000}, {"tol": 0.03})


def auto_sampled() -> Runs:
    names = development("cutest", max_n=10) + development("cutest_inequalities", max_n=8, every=2)
    noises = ({"constraint_noise": 1e-2}, {"constraint_noise": 1e-6, "noise": 0.0})
    yield from solves(names, "auto", True, *(keys | {"iterations": 3000} for keys in noises))


def auto_uncompiled() -> Runs:
    """A few runs of each algorithm of `auto`, with no wait for the compiler."""
    for metric in ("learned", "diagonal", "none"):
        noises = ({"noise": 0.0}, {"noise": 1e-2}, {"variable_factor": 1e2}, {"constraint_noise": 1e-3})
        yield from solves(SMALL, "auto", False, *({"metric": metric, "iterations": 400} | keys for keys in noises))


def verdicts() -> Runs:
    """The verdict and the error bars of sweeps."""

    def judged(**keys: Any) -> list[Any]:
        import tempfile

        with tempfile.TemporaryDirectory() as folder:
            common = {"tracking": {"enabled": False}, "n_jobs": 1, "compiled": False, "early_stop": False}
            table = sweep(problems=list(SMALL), iterations=600, error_bars=True, output_dir=folder, **common, **keys)
        table = table.sort_values("problem")
        return [list(table.verdict), list(table.has_interval), table.coverage.values, table.interval_width.values]

    for keys in ({}, {"noise": 0.0}, {"variable_factor": 10.0}, {"constraint_noise": 1e-3}, {"solver": "itsqp"}):
        yield f"sweep {keys}", partial(judged, **{"solver": "auto"} | keys)


def calls() -> Runs:
    """`minimize`, with and without noise, derivatives, bounds and a Hessian."""
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    target, plane = np.array([1.0, -2.0, 0.5]), LinearConstraint(np.ones((1, 3)), -np.inf, -1.0)

    def distance(x: Any) -> Any:
        return 0.5 * (x - target) @ (x - target)

    def called(pose: Callable[..., dict[str, Any]], **options: Any) -> list[Any]:
        rng = np.random.default_rng(0)
        arguments = {"fun": distance, "x0": [1.0, 0.2, 0.1]} | pose(lambda *shape: 0.1 * rng.standard_normal(shape))
        result = minimize(**arguments, options={"maxiter": 600} | options)
        names = ("status", "x", "nit", "nfev", "njev", "multipliers", "kkt_error", "samples_needed")
        try:
            interval = list(result.confidence_interval(0.95))
        except ValueError:
            interval = []
        return [*(result[name] for name in names), result.history.x, *interval]

    def noisy(**more: Any) -> Callable[..., dict[str, Any]]:
        return lambda noise: {"jac": lambda x: x - target + noise(3)} | more

    def sampled(noise: Any) -> dict[str, Any]:
        random_sphere = {"type": "eq", "fun": lambda x: x @ x - 1 + noise(), "jac": lambda x: 2 * x + noise(3)}
        return noisy(constraints=random_sphere)(noise)

    yield "rosenbrock", partial(called, lambda noise: {"fun": rosen, "jac": rosen_der, "x0": [-1.2, 1.0]})
    yield "differences", partial(called, lambda noise: {"constraints": {"type": "eq", "fun": sphere["fun"]}})
    yield "noisy values", partial(called, lambda noise: {"fun": lambda x: distance(x) + 1e-3 * noise()}, maxiter=200)
    yield "saddle", partial(called, lambda noise: {"fun": lambda x: np.cos(x).sum(), "x0": np.zeros(2)})
    yield "unbounded", partial(called, lambda noise: {"fun": np.sum, "jac": np.ones_like})
    yield "domain", partial(called, lambda noise: {"fun": lambda x: (x - np.log(x) / 50).sum(), "x0": [3.0, 1.0]})
    yield "infeasible", partial(called, noisy(constraints=[sphere, LinearConstraint([[1, 0, 0]], 3, 3)]))
    yield "itsqp", partial(called, noisy(constraints=sphere, method="itsqp"))
    for metric in ("learned", "diagonal", "none"):
        yield f"redundant {metric}", partial(called, noisy(constraints=[sphere, sphere]), metric=metric)
        yield (
            f"bounds {metric}",
            partial(called, noisy(constraints=plane, bounds=[(0, 2), (-3, 0), (0, 1)]), metric=metric),
        )
        yield f"hess {metric}", partial(called, noisy(constraints=sphere, hess=lambda x: np.eye(3)), metric=metric)
        yield f"tol {metric}", partial(called, noisy(constraints=sphere, tol=0.05), metric=metric)
        yield f"sampled {metric}", partial(called, sampled, metric=metric, sampled_constraints=True)


def networks() -> Runs:
    """`ConstrainedOptimizer`: wrapped optimizers, methods of the sweeps, and sampled constraints."""
    import torch

    from itsqp_exp.torch import ConstrainedOptimizer

    def trained(wrapped: Any, kind: str, **keys: Any) -> list[Any]:
        torch.manual_seed(0)
        torch.set_num_threads(1)
        model = torch.nn.Sequential(torch.nn.Linear(4, 12), torch.nn.Tanh(), torch.nn.Linear(12, 1))
        X, weight = torch.randn(256, 4), model[0].weight
        closures = {
            "rows": {"constraints": lambda: weight.square().sum(1) - 1},
            "orthogonal": {"constraints": lambda: weight.T @ weight - torch.eye(4)},
            "outputs": {"constraints": lambda: model(X[:3]) - 0.5},
            "inequalities": {"inequalities": lambda: model(X[:20]) - 0.1},
            "sampled": {"inequalities": lambda: model(batch).mean() + 0.2},
        }[kind]
        batch, parameters = X[:32], model.parameters()
        optimizer = ConstrainedOptimizer(wrapped(parameters) if wrapped else parameters, **closures, steps=40, **keys)
        path = []
        for _ in range(40):
            batch = X[torch.randint(256, (32,))]
            optimizer.zero_grad()
            (model(batch).squeeze() - batch.sum(1).sin()).square().mean().backward()
            optimizer.step()
            path.append(torch.nn.utils.parameters_to_vector(model.parameters()).detach().numpy())
        optimizer.finish()
        return [*path, *(tensor.detach().numpy() for tensor in model.parameters())]

    wrappers = {"Adam": partial(torch.optim.Adam, lr=1e-2), "SGD": partial(torch.optim.SGD, lr=0.05), "default": None}
    for label, wrapped in wrappers.items():
        for kind in ("rows", "orthogonal", "outputs", "inequalities", "sampled"):
            yield f"{label} {kind}", partial(trained, wrapped, kind, sampled=kind == "sampled")
    yield "itsqp rows", partial(trained, None, "rows", method="itsqp")


GROUPS = {
    "methods": methods,
    "compiled": compiled,
    "auto": auto,
    "auto_sampled": auto_sampled,
    "auto_uncompiled": auto_uncompiled,
    "verdicts": verdicts,
    "minimize": calls,
    "torch": networks,
}


def digest(values: list[Any]) -> str:
    parts = (
        np.nan_to_num(value + 0.0, nan=np.pi).tobytes() if isinstance(value, np.ndarray) else str(value).encode()
        for value in values
    )
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("file", type=Path)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    known, differences = json.loads(arguments.file.read_text()) if arguments.file.exists() else {}, 0
    if arguments.action == "compare" and (missing := [group for group in arguments.groups if group not in known]):
        parser.error(f"{arguments.file} has no record of {', '.join(missing)}; record it first.")
    for group in arguments.groups:
        found = {label: digest(run()) for label, run in GROUPS[group]()}
        if arguments.action == "record":
            known[group] = found
            arguments.file.write_text(json.dumps(known, indent=0))
        changed = [label for label in known[group] | found if found.get(label) != known[group].get(label)]
        print(f"{group}: {len(found)} runs, {len(changed)} differ", *changed[:20], sep="\n  ", flush=True)
        differences += len(changed)
    sys.exit(bool(differences))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

# `make help` lists the targets. ARGS adds overrides, as in: make paper ARGS="seed=0,1"
PYTHON ?= python3
output_dir ?= outputs
ARGS ?=

PY := .venv/bin/python
INSTALL := $(PY) -m pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt --editable
# pip would write bytecode on one core, and for the packages' tests too. Some hold files for a newer Python, which fail.
BYTECODE := @$(PY) -W ignore -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
# Recipes that take ARGS are not echoed, since a tracking.uri may hold a password.
SWEEP := @$(PY) -m itsqp_exp -m "output_dir='$(output_dir)'"

.PHONY: run test test-quick lint figures ui sync paper leaderboard leaderboard-limits bench bench-million bench-networks ablation examples help

run: .venv/.installed ## a small comparison of the paper's three solvers, and its figure
	$(SWEEP) +experiment=quick $(ARGS)

test: .venv/.installed-dev ## all tests
	$(PY) -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

test-quick: .venv/.installed-dev ## the tests not marked slow, for the edit loop
	$(PY) -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow" $(ARGS)

lint: .venv/.installed-dev ## ruff, the layers of imports, and mypy
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	.venv/bin/lint-imports --no-cache --no-logo
	$(PY) -m mypy

figures: .venv/.installed ## figures, tables and the report, from whatever has been run
	@$(PY) -m itsqp_exp.analysis "output_dir=$(output_dir)" $(ARGS)

ui: .venv/.installed ## the MLflow UI
	@$(PY) -m itsqp_exp.tracking ui "output_dir=$(output_dir)" $(ARGS)

sync: .venv/.installed ## bring MLflow up to date with the result files
	@$(PY) -m itsqp_exp.tracking sync "output_dir=$(output_dir)" $(ARGS)

paper: .venv/.installed ## the paper's whole study, and the report
	$(SWEEP) +experiment=paper $(ARGS)

leaderboard: .venv/.installed ## tune every method, then rank them on other seeds
	$(SWEEP) +experiment=tuning $(ARGS)
	$(SWEEP) +experiment=leaderboard $(ARGS)

leaderboard-limits: .venv/.installed ## the same on the sets with bounds and inequalities
	$(SWEEP) +experiment=tuning_limits $(ARGS)
	$(SWEEP) +experiment=leaderboard_limits $(ARGS)

bench: .venv/.installed ## speed beside the baselines, large problems, and time spent waiting
	$(PY) benchmarks/speed.py --output "$(output_dir)/benchmarks/speed.csv" $(ARGS)
	$(PY) benchmarks/scaling.py --output "$(output_dir)/benchmarks/scaling.csv"
	$(PY) benchmarks/compiling.py --output "$(output_dir)/benchmarks/compiling.csv"
	$(PY) benchmarks/waiting.py --output "$(output_dir)/benchmarks/waiting.csv"

bench-million: .venv/.installed ## a million variables with bounds, beside IPOPT
	$(PY) benchmarks/million.py --output "$(output_dir)/benchmarks/million.csv" $(ARGS)

bench-networks: .venv/.installed-dev ## the PyTorch optimizer on networks, beside a penalty and Cooper
	$(PY) benchmarks/networks.py --output "$(output_dir)/benchmarks/networks.csv" $(ARGS)

ablation: .venv/.installed ## the effect of each heuristic of auto
	$(PY) benchmarks/ablation.py --output "$(output_dir)/benchmarks/ablation" $(ARGS)

examples: .venv/.installed-dev ## the applications, each with a picture
	for name in logistic power_flow control portfolio pinn fairness; do $(PY) examples/$$name.py "$(output_dir)/examples" || exit; done

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 20

$(PY):
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 14) or sys.exit("Python 3.11 to 3.13 is needed; try: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(PY)
	@echo "Installing into .venv, which takes a few minutes."
	$(INSTALL) .
	$(BYTECODE)
	@touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(PY)
	@echo "Installing into .venv with the test tools, which takes a few minutes."
	$(INSTALL) ".[dev]"
	$(BYTECODE)
	@touch $@ .venv/.installed

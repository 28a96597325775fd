# `make help` lists the targets. Each sets up .venv first, if needed.
PYTHON ?= python3
VENV ?= .venv
PY := $(VENV)/bin/python
READY := $(VENV)/.installed
REPRODUCE = $(PY) scripts/reproduce.py
OPTIONS = $(if $(ONLY),--only $(ONLY)) $(if $(QUICK),--quick) $(if $(PDF),--pdf) \
	$(if $(PART),--part $(PART)) $(if $(STALE),--stale) \
	$(if $(LAUNCHER),--launcher "$(LAUNCHER)") $(if $(DEVICE),--device $(DEVICE))

.PHONY: help setup run test test-slow lint tables figures reproduce dashboard bench race limit search lock
.NOTPARALLEL:

help: ## Show this list
	@grep -E '^[a-z-]+:.*## ' Makefile | sed -E 's/:.*## /\t/' | expand -t 12
	@echo 'Options: ONLY=7 (one table or figure), QUICK=1 (toy sizes, into outputs/quick), PDF=1,'
	@echo '         PART=paper|rest, STALE=1 (also rerun what older code has recorded),'
	@echo '         LAUNCHER=parallel|slurm, DEVICE=cpu|cuda, PYTHON=python3.12'

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info[:2] <= (3, 13) else \
	"hjb_ac needs Python 3.11 to 3.13, not %d.%d. Name another: make PYTHON=python3.12" % sys.version_info[:2])'
	$(PYTHON) -m venv $(VENV)
	$(PY) -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	@touch $@

setup: $(READY) ## Create .venv with the pinned versions

run: $(READY) ## Solve a 10-dimensional LQR with the fast recipe, and plot it
	$(PY) train.py problem=lqr recipe=fast

test: $(READY) ## Run the quick tests
	$(PY) -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(READY) ## Run the long tests of accuracy
	$(PY) -m pytest -q -n 2 --dist worksteal -m slow

lint: $(READY) ## Run ruff and mypy
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

tables: $(READY) ## Build results/tables, training only what is missing or changed
	$(REPRODUCE) tables $(OPTIONS)

figures: $(READY) ## Build results/figures likewise
	$(REPRODUCE) figures $(OPTIONS)

reproduce: $(READY) ## Run every experiment again, logging to W&B; repeat it to go on after an interruption
	$(REPRODUCE) all --again --wandb auto $(OPTIONS)

dashboard: $(READY) ## Replay the committed records as W&B runs, without training
	$(PY) scripts/dashboard.py $(if $(ONLY),--only $(ONLY)) $(if $(PART),--part $(PART))

bench: $(READY) ## Time an update, the threads and the commands, and show the long cases; use an idle machine
	$(REPRODUCE) tables --again $(OPTIONS) --only bench bench_terminal bench_machine
	$(REPRODUCE) tables $(OPTIONS) --only scaling deep_bsde
	@cd $(if $(QUICK),outputs/quick,results)/tables && cat bench.md bench_terminal.md bench_machine.md scaling.md deep_bsde.md

race: $(READY) ## Time the default recipe against Deep BSDE again
	$(REPRODUCE) tables --again $(OPTIONS) --only deep_bsde
	@cat $(if $(QUICK),outputs/quick,results)/tables/deep_bsde.md

limit: $(READY) ## Measure the distance from the wide-network limit
	$(REPRODUCE) all --again $(OPTIONS) --only limit limit_endings
	@cat $(if $(QUICK),outputs/quick,results)/tables/limit.md

search: $(READY) ## Search the rates and penalties of the paper's relatives again; use an idle machine
	$(PY) scripts/search.py

lock: $(READY) ## Write constraints.txt from the versions in .venv, with every extra installed
	$(PY) -m pip install --quiet --disable-pip-version-check -e '.[dev,download,reachability]'
	{ echo '# The tested versions, written by `make lock`.'; \
	$(PY) -m pip list --format=freeze --exclude-editable --exclude pip | sed 's/+.*//'; } > constraints.txt

PYTHON ?= python3
PORT ?= 5000
FOLDERS := api readers features models pipeline experiments
STUDIES := benches drift_detection warwick_temperature sorting sorting_salvage shuffled_folds \
	trials_and_learners own_bench routes out_of_distribution adaptation notebook_features \
	own_protocol pack_matching pack_fade
# Where the strict editable install links the folders under their one namespace.
LINKED = $(firstword $(wildcard build/__editable__.cellgrade-*))
# A grader of real cells finds simulated ones out of distribution, so it is shown on its own workbook.
REAL_SAMPLE = $(wildcard data/raw/pulsebat/NMC_21Ah_W_5000.xlsx)

export PATH := $(CURDIR)/.venv/bin:$(PATH)
export MLFLOW_DISABLE_TELEMETRY := true
BIN := .venv/bin

.PHONY: repro test lint ui install results graders studies benchmarks FORCE

# DVC's own lines, four a stage, go to the log. Progress, results and errors stay on the terminal.
repro: install  ## Build every task (or TASK=name), and grade a sample batch
	@mkdir -p data/raw
	$(BIN)/dvc repro $(if $(TASK),evaluate@$(TASK)) > data/repro.log
ifndef TASK
	$(if $(REAL_SAMPLE),,$(BIN)/cellgrade simulate --out sample --seed 1)
	$(BIN)/cellgrade grade $(or $(REAL_SAMPLE),sample/pulse_tests.csv) \
		--model artifacts/pulse-nmc-21ah \
		--out sample/grades.csv --report sample/report.html
	@echo
	@echo "Every task against its baselines:  overview.html"
	@echo "A sample batch, graded:            sample/report.html"
	@echo "Graders and their cards:           artifacts/"
	@echo "Runs and the model registry:       make ui"
endif

test: install
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd $(LINKED) && $(CURDIR)/$(BIN)/mypy --config-file $(CURDIR)/pyproject.toml \
		--cache-dir $(CURDIR)/.mypy_cache -p cellgrade
	$(BIN)/lint-imports --no-cache

ui: install  ## The MLflow UI, on this machine only
	@$(BIN)/python -c 'from cellgrade.pipeline.graders.mlflow_store import follow_move; follow_move()'
	MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false \
	$(BIN)/mlflow ui --backend-store-uri "$${MLFLOW_TRACKING_URI:-sqlite:///mlflow.db}" \
		--host 127.0.0.1 --port $(PORT) --workers 1

results: install  ## Write the figures of the README and docs/results.md, after a real `make repro`
	$(BIN)/python -m cellgrade.experiments.tools.results
	$(BIN)/python -m cellgrade.experiments.tools.life_results
	$(BIN)/python -m cellgrade.experiments.new_site
	$(BIN)/python -m cellgrade.experiments.two_steps

graders: install  ## Rebuild the graders that ship in the package
	$(BIN)/dvc repro $(patsubst pipeline/graders/%,evaluate@%,$(wildcard pipeline/graders/pulse-*))
	$(BIN)/python -m cellgrade.experiments.tools.ship_graders

studies: install  ## Rerun the studies in docs/, after a `make repro` on real data
	for study in $(STUDIES); do $(BIN)/python -m cellgrade.experiments.$$study || exit; done

benchmarks: install  ## Rerun the figures in docs/performance.md
	$(BIN)/python -m cellgrade.experiments.benchmarks.reading_speed
	$(BIN)/python -m cellgrade.experiments.benchmarks.grading_speed
	$(BIN)/python -m cellgrade.experiments.benchmarks.sorting_speed

install: .venv/installed

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11+ is needed")'
	$(PYTHON) -m venv .venv

# A strict editable install links file by file, so it is redone when the list of files changes.
.venv/files: FORCE | $(BIN)/python
	@find $(FOLDERS) -type f -not -path '*/__pycache__/*' | sort > $@.new
	@if [ -n "$(LINKED)" ] && cmp -s $@.new $@; then rm $@.new; else mv $@.new $@; fi

.venv/installed: .venv/files pyproject.toml setup.py constraints.txt
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]' \
		--config-settings editable_mode=strict
	@touch $@

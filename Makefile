PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK_TESTS := tests/test_docs.py tests/released/test_surface.py tests/released/test_models_0_2.py \
	tests/timbreworks/audio tests/timbreworks/generation tests/timbreworks/test_settings.py \
	tests/timbreworks/test_harmonic.py tests/timbreworks/test_run_folder.py \
	tests/timbreworks/optimisation/test_fast_path.py tests/timbreworks/optimisation/test_loss.py \
	tests/datamodules/test_layouts.py tests/datamodules/test_batches.py \
	tests/lightning_modules/test_classifier.py tests/lightning_modules/test_training.py \
	tests/sweeps/test_spec.py tests/cluster/jobs/test_launch.py

.PHONY: demo test quick pytest lint docs bench gpu-rehearsal gpu-check install

demo: $(VENV)/.installed
	$(BIN)/timbreworks demo

# Side by side, since mypy alone leaves a core idle for a minute.
test: $(VENV)/.installed-dev
	$(MAKE) --no-print-directory --jobs=2 pytest lint docs

quick: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/pytest -n 2 --dist worksteal --quiet $(QUICK_TESTS)

pytest: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

# Without its dependencies, since Basic Pitch would pull in TensorFlow and an old NumPy. Its ONNX model needs neither.
bench: $(VENV)/.installed-dev
	$(BIN)/pip install --quiet --no-deps basic-pitch==0.4.0 mir_eval pretty_midi mido \
		resampy importlib_resources
	$(BIN)/python -m benchmarks

gpu-rehearsal: $(VENV)/.installed-dev
	$(BIN)/python -m tests.cuda_stand_in $(BIN)/pytest -m gpu -n 2 --dist worksteal

gpu-check: $(VENV)/.installed-dev
	$(BIN)/timbreworks doctor
	$(BIN)/python -m benchmarks.gpu

install: $(VENV)/.installed-dev

$(VENV)/.installed: pyproject.toml constraints.txt scripts/install.sh
	PYTHON="$(PYTHON)" bash scripts/install.sh "$(VENV)" --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	PYTHON="$(PYTHON)" bash scripts/install.sh "$(VENV)" --editable ".[dev]"
	touch $@

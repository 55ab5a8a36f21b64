PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
INSTALL := $(BIN)/pip install --quiet --no-compile -c constraints.txt
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := pytest -q -n 2 --dist loadfile
MONTE_CARLO := visits units doubt planning bundled coverage continuous ordinary policies cohorts goodness

.PHONY: install demo test lint floors browser programs docs tutorials bench studies $(MONTE_CARLO)

install: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) -e ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/pyroverma demo

test: $(READY)
	$(ONE_THREAD) $(BIN)/$(PYTEST)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The tests, on the lowest versions that pyproject.toml allows. That torch is several GB.
floors:
	$(PYTHON) -m venv .floors
	$(PYTHON) tests/floors.py > .floors/pins.txt
	.floors/bin/pip install --quiet -c .floors/pins.txt -e ".[dev]"
	$(ONE_THREAD) .floors/bin/$(PYTEST)

browser: $(READY)
	$(INSTALL) playwright
	command -v chromium || $(BIN)/playwright install chromium
	$(BIN)/pytest -q tests/present/browser.py

programs: $(READY)
	$(ONE_THREAD) $(BIN)/pytest -q tests/modelling/test_sweep.py --programs 200
	$(ONE_THREAD) $(BIN)/pytest -q tests/modelling/test_cohort_sweep.py --cohorts 200

docs: $(READY)
	$(INSTALL) -e ".[docs]"
	$(BIN)/mkdocs build --strict

# Refreshes the outputs that are stored in the notebooks.
tutorials: $(READY)
	$(BIN)/python -m tests.notebooks

bench: $(READY) .peers/.installed
	$(INSTALL) doubleml
	$(ONE_THREAD) $(BIN)/python -m benchmarks.speed

$(MONTE_CARLO): $(READY)
	$(ONE_THREAD) $(BIN)/python -m benchmarks.$@

studies: $(READY)
	$(BIN)/pyroverma study all --model frontdoor --model napkin -o results

# The peers need old versions of NumPy and pandas, and so environments of their own.
.peers/.installed:
	$(PYTHON) -m venv .peers/ananke
	.peers/ananke/bin/pip install --quiet "numpy<2" "pandas>=1.4.3,<2" "scipy<1.12" \
		"statsmodels>=0.13.2,<0.14" "setuptools<80" torch==2.13.0 networkx sympy scikit-learn \
		tqdm joblib pyparsing opt_einsum
	.peers/ananke/bin/pip install --quiet --no-deps ananke-causal==0.5.0 pgmpy==0.1.21
	$(PYTHON) -m venv .peers/pyananke
	.peers/pyananke/bin/pip install --quiet numpy "pandas<3" scipy "statsmodels<0.15" sympy \
		torch==2.13.0 matplotlib networkx scikit-learn tqdm joblib pyparsing opt_einsum
	.peers/pyananke/bin/pip install --quiet --no-deps pyananke==0.6.1 pgmpy==0.1.25
	$(PYTHON) -m venv .peers/y0
	.peers/y0/bin/pip install --quiet y0==0.2.11
	! command -v micromamba || micromamba create -qy -p $(CURDIR)/.peers/lmtp -c conda-forge r-lmtp r-superlearner
	touch $@

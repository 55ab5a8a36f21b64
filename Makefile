PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: install demo test lint bench coverage continuous studies tutorials

install: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/pyroverma demo

test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY) .peers/.installed
	$(BIN)/python -m benchmarks.speed

coverage: $(READY)
	$(BIN)/python -m benchmarks.coverage

continuous: $(READY)
	$(BIN)/python -m benchmarks.continuous

studies: $(READY)
	$(BIN)/pyroverma study all --model frontdoor --model napkin -o results

# Refreshes the outputs that are stored in the notebooks.
tutorials: $(READY)
	$(BIN)/python -m tests.notebooks

# The peers need old versions of NumPy and pandas, and so environments of their own.
.peers/.installed:
	$(PYTHON) -m venv .peers/ananke
	.peers/ananke/bin/pip install --quiet "numpy<2" "pandas>=1.4.3,<2" "scipy<1.12" \
		"statsmodels>=0.13.2,<0.14" "setuptools<80" torch==2.13.0 networkx sympy scikit-learn \
		tqdm joblib pyparsing opt_einsum
	.peers/ananke/bin/pip install --quiet --no-deps ananke-causal==0.5.0 pgmpy==0.1.21
	$(PYTHON) -m venv .peers/y0
	.peers/y0/bin/pip install --quiet y0==0.2.11
	touch $@

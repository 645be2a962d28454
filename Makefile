# Each target builds the environment that it needs. Python 3.11 gets PyMC 5, and later ones PyMC 6.
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
BENCHMARKS = fits gibbs kernels states many scaling startup calibration interweaving families regressors impact many_forecasts business

.PHONY: demo test lint docs bench bench-all

demo: $(VENV)/.has-plot
	$(RUN) examples/nile.py

test: $(VENV)/.has-test
	$(RUN) -m pytest $(PYTEST_OPTIONS)

lint: $(VENV)/.has-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs: $(VENV)/.has-dev
	$(RUN) -m mkdocs build --strict

# pymc-extras needs Python 3.12 or later, and pins its own PyMC.
bench: $(VENV)/.has-bench $(VENV)-extras/.ready
	$(RUN) -m benchmarks.ess --extras-python $(VENV)-extras/bin/python

bench-all: bench $(VENV)-peers/.ready
	set -e; for name in $(BENCHMARKS); do $(RUN) -m benchmarks.$$name; done
	$(RUN) -m benchmarks.interweaving --sweeps
	$(RUN) -m benchmarks.forecasts --peer-python $(VENV)-peers/bin/python

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet $(INSTALL_OPTIONS) --editable '.[$*]'
	touch $@

$(VENV)-extras/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)-extras
	$(VENV)-extras/bin/python -m pip install --quiet --editable . 'pymc-extras>=0.15' nutpie statsmodels
	touch $@

$(VENV)-peers/.ready:
	$(PYTHON) -m venv $(VENV)-peers
	$(VENV)-peers/bin/python -m pip install --quiet statsforecast
	touch $@

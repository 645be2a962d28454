# Each target builds the environment that it needs. Python 3.11 gets PyMC 5, and later ones PyMC 6.
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
# The tests get a process for each core, up to eight. WORKERS=0 keeps them in pytest's own.
WORKERS ?= logical

.PHONY: demo test lint docs pictures bench bench-all

demo: $(VENV)/.has-plot
	$(RUN) examples/nile.py

test: $(VENV)/.has-test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(RUN) -m pytest --numprocesses $(WORKERS) \
		--maxprocesses 8 --dist loadfile --no-loadscope-reorder $(PYTEST_OPTIONS)

lint: $(VENV)/.has-dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

docs: $(VENV)/.has-dev
	$(RUN) -m mkdocs build --strict

# Runs the manual's code, and rewrites its printed outputs and docs/pictures.
pictures: $(VENV)/.has-test
	$(RUN) docs/run_pages.py

# pymc-extras needs Python 3.12 or later, and pins its own PyMC.
bench: $(VENV)/.has-bench $(VENV)-extras/.ready
	$(RUN) -m benchmarks.ess --extras-python $(VENV)-extras/bin/python

# Writes every page of docs/results. The last one needs R with stochvol.
bench-all: bench $(VENV)-peers/.ready $(VENV)-pycausalimpact/.ready $(VENV)-tfp/.ready
	$(RUN) -m benchmarks.fits
	$(RUN) -m benchmarks.gibbs
	$(RUN) -m benchmarks.kernels
	$(RUN) -m benchmarks.states
	$(RUN) -m benchmarks.many
	$(RUN) -m benchmarks.scaling
	$(RUN) -m benchmarks.multivariate --extras-python $(VENV)-extras/bin/python
	$(RUN) -m benchmarks.loadings
	$(RUN) -m benchmarks.startup
	$(RUN) -m benchmarks.calibration
	$(RUN) -m benchmarks.interweaving
	$(RUN) -m benchmarks.interweaving --sweeps
	$(RUN) -m benchmarks.regressors
	$(RUN) -m benchmarks.pooled
	$(RUN) -m benchmarks.many_forecasts
	$(RUN) -m benchmarks.business
	$(RUN) -m benchmarks.forecasts --peer-python $(VENV)-peers/bin/python
	$(RUN) -m benchmarks.impact --studies 200 --peer pycausalimpact $(VENV)-pycausalimpact/bin/python 80 --peer tfp_causalimpact $(VENV)-tfp/bin/python 10
	$(RUN) examples/study_mixing.py --full
	$(RUN) examples/study_questions.py --full
	$(RUN) examples/study_single_move.py --full
	$(RUN) -m benchmarks.families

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

# Both peers of causal_impact are imported as `causalimpact`, so each has its own environment.
$(VENV)-pycausalimpact/.ready:
	$(PYTHON) -m venv $(VENV)-pycausalimpact
	$(VENV)-pycausalimpact/bin/python -m pip install --quiet pycausalimpact 'pandas<2.2' 'numpy<2' 'statsmodels<0.15'
	touch $@

$(VENV)-tfp/.ready:
	$(PYTHON) -m venv $(VENV)-tfp
	$(VENV)-tfp/bin/python -m pip install --quiet tfp-causalimpact tf-keras setuptools
	touch $@

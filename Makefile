# Every target sets up what it needs first. It uses the active environment if that has DOLFINx,
# and .venv otherwise. That is made from environment.yml where micromamba, mamba or conda exists.

RUN := bash scripts/in-environment.sh
RANKS ?= 3
WORKERS ?= 2
PYTEST_ARGS ?=
CAMPAIGN_ARGS ?=

.PHONY: demo test test-long test-serial test-mpi test-debian lint campaign mutations reference-values
.PHONY: long-run bench docs study notebooks setup-demos setup-dev
# The targets share one environment, and the timed ones need the processor to themselves.
.NOTPARALLEL:

demo: setup-demos
	$(RUN) python3 demos/stepped_shaft.py

test: test-serial test-mpi

# Only what `test` leaves out. With PYTEST_ARGS=--cases=all, `test` runs everything.
test-long:
	$(MAKE) test PYTEST_ARGS='--cases=long $(subst ','\'',$(PYTEST_ARGS))'

test-serial: setup-dev
	$(RUN) --oversubscribe python3 -m pytest -n $(WORKERS) --dist worksteal $(PYTEST_ARGS)

# A rank that fails aborts the others, and `-x` makes it do so at its first failed test.
test-mpi: setup-dev
	$(RUN) --oversubscribe mpirun -n $(RANKS) \
		python3 -m mpi4py -m pytest -x -q -p no:cacheprovider -m "not serial" $(PYTEST_ARGS)

# The same tests on Debian 13's DOLFINx 0.9 and Open MPI. Needs root.
test-debian:
	bash scripts/in-debian.sh PYTEST_ARGS='$(subst ','\'',$(PYTEST_ARGS))' \
		RANKS=$(RANKS) WORKERS=$(WORKERS) bash .ci/debian.sh

campaign: setup-dev
	$(RUN) python3 tests/campaign/run.py $(CAMPAIGN_ARGS)

long-run: setup-dev
	$(RUN) --oversubscribe mpirun -n 2 python3 -m mpi4py tests/campaign/long_run.py

mutations: setup-dev
	$(RUN) python3 scripts/mutations.py

reference-values: setup-dev
	$(RUN) python3 tests/data/regenerate.py

lint: setup-dev
	$(RUN) python3 -m ruff check .
	$(RUN) python3 -m ruff format --check .
	$(RUN) python3 -m mypy dolfinx_cre

bench: setup-demos
	$(RUN) python3 benchmarks/run.py

# This runs the notebooks, at a small size if CRE_DEMO_SMALL is set. Any warning fails it.
docs: setup-dev
	$(RUN) python3 -m sphinx --quiet --fresh-env --fail-on-warning --jobs $(WORKERS) \
		--conf-dir docs/site --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

study: setup-demos
	$(RUN) python3 demos/paper_study.py

notebooks: setup-demos
	$(RUN) bash scripts/open-notebooks.sh $(JUPYTER_ARGS)

setup-demos setup-dev: setup-%:
	@bash scripts/setup.sh $*

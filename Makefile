# Each target first makes the environment in .venv, if it is missing or out of date. See docs/install.md.
RANKS ?= 2
JOBS ?= 2
MPIRUN ?= mpirun
VENV := .venv
ENVIRONMENT := $(VENV)/.installed
IN_VENV := PATH="$(abspath $(VENV))/bin:$$PATH"
# Open MPI 4 and 5 would refuse to start as root, as in a container, or with more ranks than cores.
ANY_RANKS := OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
	OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
# The command line sets these itself. Scripts need them from outside.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 UCX_TLS=$${UCX_TLS:-self,sm,tcp}

.PHONY: help install demo test test-all lowest lint bench accuracy figures

help:
	@sed -n 's/^\([a-z-]*\):.*## /make \1|/p' Makefile | awk -F '|' '{ printf "%-15s %s\n", $$1, $$2 }'

$(ENVIRONMENT): pyproject.toml constraints.txt conda-packages.txt
	@sh scripts/make-venv.sh $(VENV)
	@touch $@

install: $(ENVIRONMENT) ## only make the environment

demo: $(ENVIRONMENT) ## simulate the paper's ring, invert it on 2 ranks and draw it
	$(IN_VENV) $(ANY_RANKS) $(MPIRUN) -n $(RANKS) femconvex demo ring -o out/ring --force
	@echo "The pictures are in out/ring. Open out/ring/report.html to see them all."

test: $(ENVIRONMENT) ## run the tests, but for the slowest whole inversions
	$(IN_VENV) python -m pytest --numprocesses $(JOBS) --dist loadfile -m "not slow" $(ARGS)

test-all: $(ENVIRONMENT) ## run every test
	$(IN_VENV) python -m pytest --numprocesses $(JOBS) --dist loadfile $(ARGS)

lowest: ## run the tests at the lowest versions declared, in an environment of their own
	VENV=$(VENV)-lowest sh scripts/check-lowest.sh --numprocesses $(JOBS) --dist loadfile $(ARGS)

lint: $(ENVIRONMENT) ## check style, types and the direction of imports
	$(IN_VENV) python -m ruff check .
	$(IN_VENV) python -m ruff format --check .
	$(IN_VENV) python -m mypy
	$(IN_VENV) lint-imports

bench: $(ENVIRONMENT) ## measure speed
	$(IN_VENV) $(ONE_THREAD) $(ANY_RANKS) python -m benchmarks $(ARGS)

accuracy: $(ENVIRONMENT) ## measure accuracy, with controls
	$(IN_VENV) $(ONE_THREAD) python -m benchmarks.accuracy $(ARGS)

figures: $(ENVIRONMENT) ## remake the paper's figures and tables
	$(IN_VENV) $(ONE_THREAD) python demos/paper_figures.py $(ARGS)

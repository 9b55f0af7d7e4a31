# Each target sets up what it needs in .venv. `make help` lists them.
VENV ?= .venv
IMAGE ?= bids-mcdpc
BIN := $(VENV)/bin
TRUTH := demo/bids/derivatives/truth/sub-01/dwi
PIP := $(BIN)/python -m pip -qq --disable-pip-version-check
PYTEST := env OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest
LOCK := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --fork-strategy fewest \
	--no-annotate --custom-compile-command "make lock" $(LOCK_FLAGS)

unexport PYTHONPATH PYTHONDONTWRITEBYTECODE
export IMAGE
export PATH := $(abspath $(BIN)):$(PATH)

.NOTPARALLEL:
.PHONY: help demo test lint types lint-shipping install-test image container-test slurm-test \
	dist boutiques lock docs reference tutorial

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1:/p' Makefile | awk -F: '{printf "%-16s%s\n", $$1, $$2}'

demo: $(VENV)/runtime.done ## Simulate a small head, fit it, and measure its bundles
	rm -rf demo/bids
	$(BIN)/bids-mcdpc-simulate demo/bids --phantom head --protocol designed --snr 150
	$(BIN)/bids-mcdpc demo/bids demo/out participant --work-dir demo/work --no-reports
	$(BIN)/bids-mcdpc-bundles demo/out --participant-label 01 $(TRUTH)/*.tck \
		--regions $(TRUTH)/sub-01_dseg.nii.gz
	$(BIN)/bids-mcdpc demo/bids demo/out participant --work-dir demo/work --reports-only
	@echo
	@echo "Report: $(CURDIR)/demo/out/sub-01.html"
	@echo "Maps:   $(CURDIR)/demo/out/sub-01/dwi"
	@echo "Table:  $(CURDIR)/demo/out/sub-01/dwi/sub-01_bundles/bundles.tsv"
	@echo "Truth:  $(CURDIR)/demo/bids/derivatives/truth"

test: $(VENV)/dev.done ## Run the tests on all cores
	$(BIN)/python scripts/compile_kernels.py
	$(PYTEST) --numprocesses logical --maxprocesses 8 --dist worksteal $(PYTEST_FLAGS)

lint: $(VENV)/dev.done ## Check style and the layers of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

types: $(VENV)/dev.done ## Check type annotations
	$(BIN)/mypy

lint-shipping: $(VENV)/shipping.done ## Check the Dockerfile, compose file, workflows and descriptors
	$(BIN)/hadolint Dockerfile
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec docker-compose.yml
	$(BIN)/actionlint -shellcheck $(BIN)/shellcheck .github/workflows/*.yml
	$(BIN)/shellcheck .ci/run scripts/*.sh docs/examples/*.sbatch
	$(BIN)/check-jsonschema --builtin-schema vendor.citation-file-format CITATION.cff
	$(BIN)/bosh validate boutiques.json

docs: $(VENV)/docs.done ## Build the site in build/site; a broken link fails
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs \
		--doctree-dir build/doctrees . build/site
	@echo "Site: $(CURDIR)/build/site/index.html"

reference: $(VENV)/runtime.done ## Write the manual's reference page, and its tables of maps and codes
	$(BIN)/python -m scripts.reference

tutorial: $(VENV)/runtime.done ## Run the tutorial in build/tutorial, and draw its figures again
	rm -rf build/tutorial
	$(BIN)/python -m docs.images.tutorial build/tutorial

install-test: $(VENV)/dev.done dist ## Run the main job from the wheel and from the git URL
	$(PYTEST) -m install tests/shipping $(PYTEST_FLAGS)

image: ## Build the container image
	scripts/build-image.sh

container-test: $(VENV)/dev.done $(VENV)/shipping.done image ## Run sample data through the image
	$(PYTEST) -m container tests/shipping $(PYTEST_FLAGS)

slurm-test: $(VENV)/dev.done ## Run jobs on a private Slurm (as root)
	scripts/with-slurm.sh $(PYTEST) -m slurm tests/shipping $(PYTEST_FLAGS)

dist: $(VENV)/shipping.done ## Build the source archive and the wheel in dist/
	rm -rf dist
	$(BIN)/python -m build --quiet

boutiques: $(VENV)/runtime.done ## Write boutiques.json from the parser
	$(BIN)/python -m scripts.boutiques_descriptor boutiques.json $(IMAGE)

lock: $(VENV)/shipping.done ## Pin what pyproject.toml asks for; LOCK_FLAGS=--upgrade renews all
	$(LOCK) pyproject.toml -o requirements/runtime.txt
	$(LOCK) pyproject.toml --extra dev -c requirements/runtime.txt -o requirements/dev.txt
	$(LOCK) --group shipping -c requirements/dev.txt -o requirements/shipping.txt
	$(LOCK) --group docs -c requirements/dev.txt -c requirements/shipping.txt -o requirements/docs.txt

$(BIN)/pip:
	scripts/make-venv.sh $(VENV) $(PYTHON)

$(VENV)/runtime.done: requirements/runtime.txt pyproject.toml | $(BIN)/pip
	$(PIP) install --no-deps -r $< --editable .
	@touch $@

$(VENV)/dev.done: $(VENV)/runtime.done

$(VENV)/dev.done $(VENV)/shipping.done $(VENV)/docs.done: $(VENV)/%.done: requirements/%.txt | $(BIN)/pip
	$(PIP) install --no-deps -r $<
	@touch $@

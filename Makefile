# Each target sets up the virtual environment it needs. It takes make and Python 3.11 or later.

# For the demo, docs, notebooks and benchmarks. Python 3.12 or later gets PyMC 6.
VENV ?= .venv
PYTHON ?= $(shell scripts/find-python 3.12 3.13 3.14 3.11)
# The tests run on both stacks. PyMC 6 is left out, with a message, where its Python is missing.
PYTHON_5 ?= $(shell scripts/find-python 3.11 3.12 3.13)
PYTHON_6 ?= $(shell scripts/find-python 3.12 3.13 3.14)
STACKS ?= pymc5 $(if $(PYTHON_6),pymc6,$(warning PyMC 6 needs Python 3.12: testing PyMC 5 only))
PYTEST_ARGS ?=
BENCH_ARGS ?=
CORPUS ?= $(PML_CORPUS)

comma := ,
# $(call install,PYTHON,REQUIREMENTS) fills the environment that holds the target, a stamp file.
define install
	@test -x $(@D)/bin/pip || { python="$(1)"; test -n "$$python" && "$$python" -m venv $(@D); }
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check $(2)
	@touch $@
endef

.PHONY: demo test test-pymc5 test-pymc6 test-extras smoke smoke-lowest smoke-pymc6.2 lint docs notebooks wheel bench libraries clean

demo: $(VENV)/.with-plot
	$(VENV)/bin/python examples/bioassay.py

# These try the numerical core, which knows nothing of PyMC. When both stacks run, each leaves some
# of them to the other.
LEFT_BY_pymc5 = core papers laplace/test_tails.py $(patsubst %,fit/test_%.py,modes remote_mass schedule)
LEFT_BY_pymc6 = $(patsubst %,fit/test_%.py,chains drift fields large large_samples nested)

test:
	@MAKE="$(MAKE)" BOTH=$(word 2,$(STACKS)) scripts/side-by-side $(addprefix test-,$(STACKS))

test-pymc5 test-pymc6: test-%: .venv-%/.tests
	.venv-$*/bin/python -m pytest -q -o cache_dir=.pytest_cache/$* \
		$(if $(BOTH),$(addprefix --ignore=tests/,$(LEFT_BY_$*))) $(PYTEST_ARGS)

# pymc-extras pins its own PyMC, and so has an environment of its own. Not in CI.
test-extras: .venv-extras/.extras
	.venv-extras/bin/python -m pytest -q -o cache_dir=.pytest_cache/extras \
		$$(grep -rl --include='*.py' pymc_extras tests) $(PYTEST_ARGS)

# A few whole fits on the lowest declared versions, and on a PyMC between the two stacks.
smoke:
	@MAKE="$(MAKE)" scripts/side-by-side smoke-lowest smoke-pymc6.2

smoke-lowest smoke-pymc6.2: smoke-%: .venv-%/.smoke
	.venv-$*/bin/python -m pytest -q -o cache_dir=.pytest_cache/$* tests/smoke $(PYTEST_ARGS)

lint: .venv-pymc5/.lint
	.venv-pymc5/bin/ruff check .
	.venv-pymc5/bin/ruff format --check .
	.venv-pymc5/bin/mypy

docs: $(VENV)/.with-docs
	$(VENV)/bin/python -m sphinx -q -E -W --keep-going docs build/docs
	@echo "The site starts at build/docs/index.html"

# `make notebooks SAVE=1` also stores the fresh output in them.
notebooks: $(VENV)/.with-notebooks
	$(VENV)/bin/python scripts/run_notebooks.py $(if $(SAVE),--save)

# Installs a built wheel with only its declared dependencies, and runs it outside the checkout.
# Then runs the README's example on that, and on an install from the last commit.
wheel:
	@set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	"$(PYTHON)" -m venv "$$folder/venv"; \
	pip="$$folder/venv/bin/pip --quiet --disable-pip-version-check"; \
	$$pip wheel --no-deps --wheel-dir "$$folder" .; \
	$$pip install --no-compile "$$folder"/*.whl; \
	cp examples/bioassay.py "$$folder"; \
	cd "$$folder"; venv/bin/python -I bioassay.py; \
	$$pip install --no-compile matplotlib; \
	venv/bin/python -I "$(CURDIR)/examples/readme.py" "$(CURDIR)/README.md"; \
	$$pip install --force-reinstall --no-deps "git+file://$(CURDIR)"; \
	venv/bin/python -I "$(CURDIR)/examples/readme.py" "$(CURDIR)/README.md"

bench: $(VENV)/.with-plot .venv-peers/.peers
	$(VENV)/bin/python -m benchmarks.speed --peer-python .venv-peers/bin/python \
		$(if $(CORPUS),--corpus "$(CORPUS)") $(BENCH_ARGS)

# Runs pymc-marketing and CausalPy through `instead_of_sample`, against NUTS. Not in CI.
# They need different versions of PyMC, and so an environment each.
libraries: .venv-marketing/.marketing .venv-causalpy/.causalpy
	.venv-marketing/bin/python -m benchmarks.libraries --only media_mix $(BENCH_ARGS)
	.venv-causalpy/bin/python -m benchmarks.libraries \
		--only difference_in_differences synthetic_control $(BENCH_ARGS)

clean:
	rm -rf build .venv .venv-pymc5 .venv-pymc6 .venv-lowest .venv-pymc6.2 .venv-peers \
		.venv-marketing .venv-causalpy .venv-extras

$(VENV)/.with-%: pyproject.toml
	$(call install,$(PYTHON),-e ".[$*]")

.venv-pymc5/.tests: pyproject.toml
	$(call install,$(PYTHON_5),-e ".[test]" "pymc==5.28.*")

.venv-pymc5/.lint: .venv-pymc5/.tests
	$(call install,$(PYTHON_5),-e ".[lint]")

.venv-pymc6/.tests: pyproject.toml
	$(call install,$(PYTHON_6),-e ".[test$(comma)bambi]" "pymc==6.*")

# Compiling every module takes longer than the smoke tests, which import few of them.
.venv-lowest/.smoke: pyproject.toml
	$(call install,$(PYTHON_5),--no-compile -e . pytest $$($(@D)/bin/python scripts/lowest_versions.py))

.venv-pymc6.2/.smoke: pyproject.toml
	$(call install,$(PYTHON_6),--no-compile -e . pytest "pymc==6.2.*")

.venv-marketing/.marketing: pyproject.toml
	$(call install,$(PYTHON_6),-e ".[plot]" "pymc-marketing>=1.3")

.venv-causalpy/.causalpy: pyproject.toml
	$(call install,$(PYTHON),-e ".[plot]" "causalpy>=0.9")

.venv-extras/.extras: pyproject.toml
	$(call install,$(PYTHON_6),-e ".[test]" "pymc-extras>=0.15")

# The peers are no dependency of the package, and get an environment of their own.
.venv-peers/.peers:
	$(call install,$(PYTHON),pymc numba nutpie pymc-extras)

PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo setup test lint unit checked docs wheel ship benchmarks clean

demo: .venv/built
	.venv/bin/nsbfgs compare rosenbrock-p --n 1000 --p 1

setup: .venv/built

test: lint unit checked

# import-linter must read the source folder, not the editable install.
lint: .venv/tools
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
	.venv/bin/mypy --platform win32 --cache-dir .mypy_cache/win32
	MESONPY_EDITABLE_SKIP="$(wildcard $(CURDIR)/build/cp*)" .venv/bin/lint-imports --no-cache --no-logo
	.venv/bin/fortitude check fortran

unit: .venv/tools
	.venv/bin/pytest --numprocesses auto --dist worksteal

# The solvers' tests again, on Fortran with run-time checks, NaN in unset reals, and warnings as errors.
checked: .venv/tools
	tools/test-checked-build

docs: .venv/tools
	.venv/bin/sphinx-build --quiet --fail-on-warning docs build/docs

wheel: .venv/tools
	tools/build-wheel

# Other Pythons, libraries, compilers and systems. Each part also runs alone, as `make ship-flang`.
ship: ship-wheel ship-pythons ship-pytorch ship-flang ship-aarch64 ship-windows ship-workflow

ship-wheel ship-pytorch: wheel

ship-%: .venv/tools
	tools/ship/$*

benchmarks: .venv/tools
	pip install --quiet pylbfgs nlopt
	for name in corpus large real maxima l1 accuracy verdicts constrained speed memory derivative_free ablations papers; do python benchmarks/$$name.py || exit; done

clean:
	rm -rf .venv build dist

# An editable install, which recompiles on import when the Fortran has changed.
.venv/built: pyproject.toml
	tools/ensure-gfortran
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	"$(BIN)/python" -m pip install --quiet "meson-python>=0.18" ninja "numpy>=2.0"
	NINJA="$(BIN)/ninja" "$(BIN)/python" -m pip install --quiet --no-build-isolation --editable ".[experiments]"
	touch $@

.venv/tools: .venv/built requirements-dev.txt
	"$(BIN)/python" -m pip install --quiet --requirement requirements-dev.txt
	touch $@

BIN := .venv/bin

.PHONY: setup demo test waiting-tests other-tests lint site wheel lowest

setup: .venv/.installed

.venv/.installed: setup.cfg scripts/setup.sh
	scripts/setup.sh

demo: setup
	$(BIN)/hpcmf run drivers/diffusion.toml --dir runs/diffusion --workers 2

# These tests mostly wait, for SLURM or for a time-out. They run one at a time, so that none makes another miss
# its deadline, and beside the other checks, which keep two cores busy.
WAITING := tests/cluster tests/external/test_parallel_programs.py \
	$(addprefix tests/parallel/test_,compile_cache.py ranks.py stopping.py stragglers.py)

test: setup
	@# The tests start hundreds of interpreters, which may be forbidden to cache bytecode themselves.
	$(BIN)/python -m compileall -q hpcmf
	$(MAKE) -j3 --output-sync --no-print-directory waiting-tests other-tests

waiting-tests: setup
	$(BIN)/pytest $(WAITING)

# The + lets the output through as it comes.
other-tests: wheel lint lowest site
	+$(BIN)/pytest -n 2 --dist loadfile $(addprefix --ignore=,$(WAITING))

wheel: setup
	scripts/check-wheel.sh

lowest: setup
	scripts/check-lowest.sh

site: setup
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

BIN := .venv/bin

.PHONY: setup demo test lint site wheel lowest

setup: .venv/.installed

.venv/.installed: setup.cfg scripts/setup.sh
	scripts/setup.sh

demo: setup
	$(BIN)/hpcmf run drivers/diffusion.toml --dir runs/diffusion --workers 2

test: setup
	$(MAKE) -j2 --output-sync wheel lint lowest site
	@# The tests start hundreds of interpreters, which may be forbidden to cache bytecode themselves.
	$(BIN)/python -m compileall -q hpcmf
	$(BIN)/pytest -n 2 --dist loadfile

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

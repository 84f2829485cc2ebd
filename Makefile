PYTHON ?= python3
BIN := .venv/bin
OUT ?= runs/gusty-$(shell date +%Y%m%d-%H%M%S)

.PHONY: run test test-slow test-ray lint docs install

run: .venv/.runtime
	$(BIN)/lcdrl train lcdrl/GustyPendulum-v0 --steps 1000 --seed 0 --out $(OUT)

test: install
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not ray and not slow"

test-slow: install
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-ray: install
	$(BIN)/pytest -q -m ray

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/zensical build --strict --clean

install: .venv/.development

.venv/.runtime: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt torch
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/.development: .venv/.runtime
	$(BIN)/pip install -q -c constraints.txt -e ".[test,lint,docs,control,minari,mujoco,onnx,peers,ray,tables,video]"
	touch $@

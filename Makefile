# docs/install.md describes these targets. PYTHON=/path/to/python picks the interpreter of .venv.
BIN := .venv/bin
ON_LOOPBACK := $(BIN)/python -m robust_perception.nodes.loopback

.PHONY: setup demo test bench clean

setup:
	@scripts/setup.sh

demo: setup
	$(ON_LOOPBACK) $(BIN)/robust-perception demo

# A sourced ROS registers pytest plugins that fail to load in a current pytest.
test: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(ON_LOOPBACK) $(BIN)/python -m pytest -p xdist.plugin -n 3 --dist loadfile
	scripts/check_colcon.sh

bench:
	@scripts/setup.sh bench
	$(ON_LOOPBACK) $(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build dist install log *.egg-info .mypy_cache .pytest_cache .ruff_cache demo.png demo_*.png
	find . -name __pycache__ -prune -exec rm -rf {} +

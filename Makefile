# docs/install.md describes these targets. PYTHON=/path/to/python picks the interpreter of .venv.
BIN := .venv/bin
WORKERS := 3
ON_LOOPBACK := $(BIN)/python -m robust_perception.nodes.loopback

.PHONY: setup demo test check-tests check-types check-colcon bench clean

setup:
	@scripts/setup.sh

demo: setup
	$(ON_LOOPBACK) $(BIN)/robust-perception demo

# The checks run side by side, since mypy uses one core and many tests wait for DDS.
test: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	@$(MAKE) --no-print-directory -j 3 check-tests check-types check-colcon

# A sourced ROS registers pytest plugins that fail to load in a current pytest.
check-tests:
	PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(ON_LOOPBACK) $(BIN)/python -m pytest -p xdist.plugin -n $(WORKERS) --dist loadfile

check-types:
	nice $(BIN)/mypy

check-colcon:
	nice scripts/check_colcon.sh

bench:
	@scripts/setup.sh bench
	$(ON_LOOPBACK) $(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build dist install log *.egg-info .mypy_cache .pytest_cache .ruff_cache demo.png demo_*.png
	find . -name __pycache__ -prune -exec rm -rf {} +

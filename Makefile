PYTHON ?= python3

.PHONY: demo test sweeps floors lint bench clean

demo: .venv-demo/installed
	.venv-demo/bin/buffon run pipelines/demo.toml --force --summary

# The tests start Python hundreds of times. Keep its bytecode, and start no threads for BLAS.
test sweeps floors: export PYTHONDONTWRITEBYTECODE =
test sweeps floors: export OPENBLAS_NUM_THREADS = 1
PYTEST = .venv/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal
test: .venv/installed
	$(PYTEST) $(addprefix --ignore ,$(SWEEPS)) $(ARGS)

# The slowest tests, which go through many machines, crashes or workers. CI runs them too.
SWEEPS = \
	tests/connectors/test_kafka_groups.py \
	tests/connectors/test_redis_reading_after_kills.py \
	tests/connectors/test_kafka_runs.py \
	tests/lanes/test_drivers.py \
	tests/machines/test_reference.py \
	tests/machines/test_smooth.py \
	tests/pipeline/test_changes_after_kills.py \
	tests/pipeline/test_flow_injection.py \
	tests/pipeline/test_recovery.py \
	tests/pipeline/test_recovery_property.py \
	tests/planner/test_prices.py \
	tests/runtime/test_dask_releases.py \
	tests/runtime/test_scale.py

sweeps: .venv/installed
	$(PYTEST) $(SWEEPS) $(ARGS)

# A short test of the oldest dependencies that pyproject.toml allows. Each of them is used here.
SMOKE_TESTS = \
	tests/releases/test_compatibility.py::test_the_generator \
	tests/releases/test_compatibility.py::test_tape_2 \
	tests/releases/test_compatibility.py::test_checkpoint_2 \
	tests/releases/test_stored_pipelines.py \
	tests/generator/test_numpy_adapter.py \
	tests/api/test_apply.py \
	tests/api/test_dask_frames.py \
	tests/formats/test_arrow_outputs.py \
	tests/formats/test_columnar_reading.py \
	tests/api/test_frame_indexes.py \
	tests/formats/test_table_writing.py \
	tests/server/test_http_connections.py \
	tests/connectors/test_kafka.py \
	tests/connectors/test_redis_refusals.py \
	tests/cli/test_messages.py::test_the_plot_marks_the_mean_and_the_count \
	tests/cli/test_messages.py::test_progress_shows_the_share_and_ends_as_the_outputs_do \
	tests/api/test_copies.py::test_a_dask_array_holds_no_bits \
	tests/runtime/test_scale.py::test_a_pipeline_on_dask

floors: .venv-floors/installed
	.venv-floors/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile $(or $(ARGS),$(SMOKE_TESTS))

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

bench: .venv/installed
	.venv/bin/pip install -q -e '.[bench]'
	.venv/bin/python benchmarks/$(or $(SCRIPT),speed).py $(ARGS)

clean:
	rm -rf .venv .venv-demo .venv-floors build pipelines/out pipelines/*.checkpoint*

build/floors.txt: pyproject.toml scripts/floors.py
	mkdir -p build
	$(PYTHON) scripts/floors.py > $@

.DELETE_ON_ERROR:
.venv/installed .venv-floors/installed: EXTRAS = [test]
.venv-floors/installed: PINS = --constraint build/floors.txt
.venv-floors/installed: build/floors.txt
%/installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $*
	$*/bin/pip install -q --no-compile $(PINS) -e '.$(EXTRAS)'
	touch $@

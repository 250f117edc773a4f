PYTHON ?= python3
BIN := .venv/bin
# Ray-traced and measured channels, which are not part of the repository.
export SBL_DATA ?= ../shared/data

.PHONY: demo test docs bench weights results ablation report

demo: .venv/.core
	$(BIN)/python evaluate.py

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

docs: .venv/.dev
	$(BIN)/mkdocs build
	@echo "Open outputs/site/index.html"

bench: .venv/.dev
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.wideband

# torch goes first and alone, so that pip's choice of build is not swayed by the other packages.
.venv/.core: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	@echo "Installing torch into .venv. On Linux, pip's default build brings CUDA: about 3 GB to download."
	$(BIN)/pip install torch==2.13.0
	$(BIN)/pip install -c constraints.txt -e .
	touch $@

.venv/.dev: .venv/.core
	$(BIN)/pip install -c constraints.txt -e '.[dev]'
	touch $@

# Everything that docs/results.md reports. Each run resumes if it is interrupted.
FACTORY ?= $(SBL_DATA)/factory
EVALUATE := $(BIN)/python evaluate.py
VARIANT := $(BIN)/python train.py recipe=prior_lattice trainer.max_steps=300 'validation.pilots=[]' output_dir=outputs/variants

results: ablation
	for name in fig2 fig5 fig6a fig6b depth joint; do $(EVALUATE) experiment=$$name output_dir=outputs/$$name || exit; done
	for name in fig7a fig7b fig8a fig8b fig9a fig9b snr; do $(EVALUATE) experiment=$$name trials=50 output_dir=outputs/$$name || exit; done
	$(EVALUATE) experiment=depth array=panel channel=uma pilots=80 grid_points=300 trials=50 output_dir=outputs/depth_uma
	$(EVALUATE) experiment=joint observations=1 output_dir=outputs/joint_1
	for name in squint city city_all_antennas office; do $(EVALUATE) experiment=$$name output_dir=outputs/$$name || exit; done
	for metres in 5 10; do $(EVALUATE) experiment=near_field channel.distance=$$metres output_dir=outputs/near_field_$$metres || exit; done
	$(BIN)/python -m benchmarks.robustness --factory $(FACTORY)

ablation: .venv/.dev
	$(VARIANT)/all_parts
	$(VARIANT)/exact_prior_update model.precision_update=null
	$(VARIANT)/no_neighbours +model.memory_update.neighbours=false
	$(VARIANT)/no_memory +model.memory_update.remember=false
	$(VARIANT)/exact_noise_update model.noise_update=null
	$(VARIANT)/still_grid model.grid_step=null
	$(EVALUATE) experiment=ablation output_dir=outputs/ablation

# The shipped networks, from scratch. Each stage resumes, or finds itself finished.
STAGES := prior_lattice prior_wideband prior_uplink prior_uplink_wideband

weights: .venv/.dev
	$(BIN)/python train.py recipe=step output_dir=outputs/weights/step
	init=null; for stage in $(STAGES); do \
		$(BIN)/python train.py recipe=$$stage init=$$init output_dir=outputs/weights/$$stage || exit; \
		init=outputs/weights/$$stage/model.pt; \
	done

# After `make results` and `make bench`: puts their tables and pictures into docs/.
report: .venv/.dev
	$(BIN)/python -m benchmarks.report

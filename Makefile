PYTHON ?= python3
BIN := .venv/bin
# Ray-traced and measured channels, which are not part of the repository.
export SBL_DATA ?= $(abspath ../shared/data)
# Where the tests and the benchmarks compute.
DEVICE ?= cpu
test bench: export SBL_DEVICE := $(DEVICE)

.PHONY: demo test docs bench weights results results-diffuse results-fitted results-varied results-wideband results-links results-sionna results-scripted results-fdd ablation report

demo: .venv/.core
	$(BIN)/python evaluate.py

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

docs: .venv/.dev
	$(BIN)/mkdocs build
	@echo "Open outputs/site/index.html"

bench: .venv/.dev
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.slots
	$(BIN)/python -m benchmarks.accelerator
	$(BIN)/python -m benchmarks.wideband --only wideband_times
	$(BIN)/python -m benchmarks.links --seed $(SEED)
ifeq ($(DEVICE),cpu)
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.wideband --only filling
	$(BIN)/python -m benchmarks.real_arrays --threads 1 --only calibration_cost
	$(BIN)/python -m benchmarks.few_pilots --seed $(SEED) --threads 1 --only site_times
endif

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

# Every figure of accuracy in docs/, on a seed that has steered no choice. Each run resumes if it is interrupted.
SEED ?= 27
ROBUSTNESS_SEED ?= 83
UPLINKS_SEED ?= 73
FACTORY ?= $(SBL_DATA)/factory
EVALUATE := $(BIN)/python evaluate.py seed=$(SEED)
RUNS := fig2 fig5 fig6a fig6b fig7a fig7b fig8a fig8b fig9a fig9b snr depth joint \
	squint city city_all_antennas office both_ends measured rivals bound pusch throughput hardware site

results: $(RUNS:%=result-%) results-diffuse results-fitted results-varied results-wideband results-links results-sionna results-scripted results-fdd ablation

result-%: .venv/.dev
	$(EVALUATE) experiment=$* $(if $(filter fig7% fig8% fig9% snr,$*),trials=50) $(if $(filter fig6%,$*),trials=256) output_dir=outputs/$*

results-diffuse: .venv/.dev
	$(TRAIN) recipe=diffuse output_dir=outputs/adapted
	$(EVALUATE) experiment=diffuse 'estimators=[offgrid,learned_prior,adapted,oracle]' \
		+models.adapted.model=outputs/adapted/model.pt output_dir=outputs/diffuse

# The paper's figures again, with the two settings that docs/results.md fits to it.
FITTED_SEED ?= 43
FITTED := $(BIN)/python evaluate.py seed=$(FITTED_SEED)

results-fitted: .venv/.dev
	for run in fig6a:256 fig6b:256 fig7a:50 fig7b:50; do $(FITTED) experiment=$${run%:*} trials=$${run#*:} \
		estimators=offgrid_uplink uplink.snr_offset_db=25 output_dir=outputs/$${run%:*}_fitted || exit; done
	for figure in fig8a fig8b fig9a fig9b; do $(FITTED) experiment=$$figure trials=50 \
		estimators=offgrid +channel.gain_db=14 output_dir=outputs/$${figure}_fitted || exit; done

results-varied: .venv/.dev
	$(EVALUATE) experiment=depth array=panel channel=uma pilots=80 grid_points=300 trials=50 output_dir=outputs/depth_uma
	$(EVALUATE) experiment=joint observations=1 output_dir=outputs/joint_1
	$(EVALUATE) experiment=measured known_geometry=true sets.wifi=null output_dir=outputs/measured_positions

results-wideband: .venv/.dev
	for metres in 5 10; do $(EVALUATE) experiment=near_field channel.distance=$$metres output_dir=outputs/near_field_$$metres || exit; done

results-links: .venv/.dev
	$(EVALUATE) experiment=both_ends pilots=38 snr_db=0 output_dir=outputs/both_ends_38
	$(EVALUATE) experiment=both_ends array.antennas=32 user_array.columns=4 pilots=12 snr_db=20 output_dir=outputs/both_ends_small
	$(EVALUATE) experiment=score_based seed=28 trials=50 output_dir=outputs/score_based
	for model in A C; do $(EVALUATE) experiment=tdl channel.model=$$model output_dir=outputs/tdl_$$model || exit; done
	$(EVALUATE) experiment=llm4cp trials=16 training_channels=200 output_dir=outputs/llm4cp
	for speed in 30 120; do \
		$(EVALUATE) experiment=prediction motion.speed_kmh=$$speed output_dir=outputs/prediction_$$speed || exit; \
		for model in A C; do $(EVALUATE) experiment=prediction_cdl channel.model=$$model motion.speed_kmh=$$speed \
			trials=16 training_channels=200 output_dir=outputs/cdl_$${model}_$$speed || exit; done; \
	done

LINK := $(EVALUATE) experiment=sionna_bench

results-sionna: .venv/.dev
	$(LINK) trials=20 output_dir=outputs/sionna_bench
	$(LINK) estimators=learned_prior trials=48 'snr_db=[2,4,7]' output_dir=outputs/sionna_bler
	for speed in 3 30 60 120 240; do $(LINK) estimators=learned_prior speed_kmh=$$speed snr_db=0 trials=12 output_dir=outputs/speeds/$$speed || exit; done
	$(BIN)/python -m benchmarks.uplinks --seed $(UPLINKS_SEED)

results-scripted: .venv/.dev
	$(EVALUATE) experiment=directions trials=400 output_dir=outputs/directions
	$(EVALUATE) experiment=packets trials=24 'snr_db=[10,100]' output_dir=outputs/packets
	$(BIN)/python -m benchmarks.robustness --seed $(ROBUSTNESS_SEED) --factory $(FACTORY)
	$(BIN)/python -m benchmarks.wrong_answers --seed $(SEED)
	$(BIN)/python -m benchmarks.candidates --seed $(SEED)
	$(BIN)/python -m benchmarks.counts --seed $(SEED)
	$(BIN)/python -m benchmarks.false_warnings --seed $(ROBUSTNESS_SEED)
	$(BIN)/python -m benchmarks.polarisations --seed $(SEED)
	$(BIN)/python -m benchmarks.sites --seed $(SEED) --only calibration finetuning pilots
	$(BIN)/python -m benchmarks.real_arrays --only learned_arrays random_arrays measured_arrays
	$(BIN)/python -m benchmarks.few_pilots --seed $(SEED) --only site_levels site_gains

RATE := $(EVALUATE) experiment=sum_rate bits=30

results-fdd: result-sum_rate result-feedback result-extrapolation
	for paths in 3 4 6 8; do $(RATE) channel.clusters=$$paths output_dir=outputs/sum_rate_paths_$$paths || exit; done
	for users in 1 2 4 6; do $(RATE) sector_deg=60 users=$$users trials=4000 output_dir=outputs/sum_rate_users_$$users || exit; done

# learned_prior with one part taken out.
without.all_parts :=
without.exact_prior_update := model.precision_update=null
without.no_neighbours := +model.memory_update.neighbours=false
without.no_memory := +model.memory_update.remember=false
without.exact_noise_update := model.noise_update=null
without.still_grid := model.grid_step=null

variant-%: .venv/.dev
	$(TRAIN) recipe=lattice trainer.max_steps=2000 'validation.pilots=[]' $(without.$*) output_dir=outputs/variants/$*

ablation: $(addprefix variant-,all_parts no_memory exact_noise_update exact_prior_update no_neighbours still_grid)
	$(EVALUATE) experiment=ablation output_dir=outputs/ablation

# The shipped networks, from scratch. `make -j2 weights` trains two at a time. A run that was interrupted resumes.
SHIPPED := unfolded_sbl/weights
TRAINED := outputs/weights
TRAIN := OMP_NUM_THREADS=1 $(BIN)/python train.py trainer.enable_progress_bar=false
JOIN := $(BIN)/python -m unfolded_sbl.training.halves

weights: $(patsubst %,$(TRAINED)/%/model.pt,working_set_uplink lattice_uplink lattice_forecasts step)
	$(JOIN) $(TRAINED)/lattice_forecasts/model.pt $(TRAINED)/working_set_joint/model.pt $(SHIPPED)/learned_prior.pt
	$(JOIN) $(TRAINED)/lattice_uplink/model.pt $(TRAINED)/working_set_uplink/model.pt $(SHIPPED)/learned_prior_uplink.pt
	cp $(TRAINED)/step/model.pt $(SHIPPED)/learned_step.pt

# Each of these runs starts from another's weights.
$(TRAINED)/lattice_hard/model.pt: $(TRAINED)/lattice/model.pt
$(TRAINED)/lattice_forecasts/model.pt $(TRAINED)/lattice_uplink/model.pt: $(TRAINED)/lattice_hard/model.pt
$(TRAINED)/working_set_joint/model.pt: $(TRAINED)/working_set/model.pt
$(TRAINED)/working_set_uplink/model.pt: $(TRAINED)/working_set_joint/model.pt

$(TRAINED)/%/model.pt: | .venv/.dev
	$(TRAIN) recipe=$* $(addprefix init=,$^) output_dir=$(@D)

# After `make results` and `make bench`: puts their tables and pictures into docs/.
report: .venv/.dev
	$(BIN)/python -m benchmarks.report

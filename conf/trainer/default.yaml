# Arguments of lightning.Trainer. Add any other with +trainer.NAME=VALUE, such as callbacks, logger or max_time.
max_steps: 400
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: 32
gradient_clip_val: 1.0
accumulate_grad_batches: 1
log_every_n_steps: 10
enable_progress_bar: true
enable_model_summary: false

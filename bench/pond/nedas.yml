nens: 20
time_start: 2024-01-02T00:00:00Z
time_end: 2024-01-07T00:00:00Z
cycle_period: 24
grid_def: {type: pond}
state_def: [{name: tracer, model_src: pond, var_type: field, err_type: normal}]
model_def:
  pond: {ens_init_dir: day1, restart_dt: 24, nproc_per_run: 1, nproc_per_util: 1, ens_run_strategy: scheduler}
obs_def:
- {name: tracer, dataset_src: gauges, model_src: pond, err: {type: normal, std: 0.5}, hroi: 16, vroi: .inf, troi: .inf}
dataset_def: {gauges: {}}
assimilator_def: {type: ETKF, random_rotation: false}
transform_def: [{type: identity}]
diag:

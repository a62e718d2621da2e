# The keys of every study, with their defaults. Each file in task/ adds one task's own. See docs/studies.md.
defaults:
  - _self_
  - task: simulate
  - experiment: null  # a study from experiments/
  - study: null       # the STUDY.yaml on the command line
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model: null
infected: null
new_infections: {}  # their rate by infected state, where the model's flows do not tell them
strata: null
define: {}
params: {}
initial: {}
interventions: []
inputs: {}  # names that follow a table over time
disease_free: {}
region: null
time: {start: null, end: null, method: null, dt: null, rtol: null, save_every: null, period: null}  # null: the model's own, or else the default
uncertain: null  # null: the model's own
correlations: []  # [NAME, NAME, Spearman's rank correlation]
outputs: null
amend: {uncertain: {}, outputs: {}}  # changes to those in force; `uncertain.NAME=…` on the command line lands here
n: 16384
seed: 0
backend: auto
precision: float64
workers: auto
cluster: null
on_failure: error
figures: true
figure: {width: null, height: null, dpi: null}  # in mm, or `width: single` or `double`; null: to suit a screen
out: null
overwrite: false
resume: false
objective: null  # the number that a Hydra sweeper such as Optuna's minimises

hydra:
  output_subdir: null  # the result folder's study.yaml takes the place of .hydra/
  run:
    dir: .
  job:
    name: ensemble
    chdir: false

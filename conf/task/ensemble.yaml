# @package _global_
# Statistics, histograms and fan charts of many draws, and what scenarios change
task: ensemble
ensemble:
  over_time: []         # states, flows or expressions to draw fan charts of
  thresholds: null      # OUTPUT: a value, or several, that it may pass
  sampling: random      # or sobol, latin
  higher_is_better: []  # outputs in which a scenario does better by raising them
draws: null             # a CSV, a results.nc or a fit's study, whose rows replace `uncertain`
scenarios: {}           # as in task=simulate; each runs on the same draws

# @package _global_
# Statistics, histograms and fan charts of many draws
task: ensemble
ensemble:
  over_time: []     # states, flows or expressions to draw fan charts of
  thresholds: null  # OUTPUT: a value, or several, that it may pass
draws: null         # a CSV or results.nc whose rows replace `uncertain`

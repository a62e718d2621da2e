# @package _global_
# Sobol indices: each parameter's share of an output's variance
task: sobol
sobol:
  second_order: false
  engine: auto
  over_time: []
  tolerance: null
  intervals: independent  # or replicates, which are narrower and cost no more

# @package _global_
# Partial rank correlations on a Latin hypercube, with p-values
task: prcc
n: 2000
prcc:
  over_time: []

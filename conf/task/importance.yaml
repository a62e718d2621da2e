# @package _global_
# First-order indices, Borgonovo's delta and PAWN, from one plain sample
task: importance
n: 8192
draws: null  # a CSV, a results.nc or a fit's study, whose rows replace `uncertain`

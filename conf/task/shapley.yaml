# @package _global_
# Shapley effects: shares of the variance, also for correlated values or a fit's posterior
task: shapley
shapley:
  subsets: auto  # all, sampled, or auto: all for up to 8 values
  tolerance: null
draws: null      # a CSV, a results.nc or a fit's study, whose rows replace `uncertain`

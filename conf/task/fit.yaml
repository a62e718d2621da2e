# @package _global_
# The best fit to observations, and draws from the posterior
task: fit
data: null     # the table of observations
observe: null  # COLUMN: what it measures, and its noise
fit:
  starts: 8         # of the search for the best fit
  max_steps: 10000  # of the sampler, which stops sooner once it has converged

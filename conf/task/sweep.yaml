# @package _global_
# Outputs over one or two parameters: curves, bifurcations and maps
task: sweep
sweep: {}  # NAME: {low, high, points, log}, for one or two parameters or initial values
bifurcations: true  # false leaves out the equilibria and their bifurcations, which saves a few seconds

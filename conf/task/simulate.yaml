# @package _global_
# Time courses and phase portraits, from one start or several, in one scenario or several
task: simulate
scenarios: {}  # by name: the `params`, `initial`, `inputs` and `interventions` that differ from the study's
starts: []     # initial values; each scenario is run from each
phase: []      # two or three axes for a phase portrait, or several such lists
data: null     # observations to draw over the run, as in task=fit
observe: null

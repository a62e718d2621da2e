# @package _global_
# Time courses of one run
task: simulate
data: null     # observations to draw over the run, as in task=fit
observe: null

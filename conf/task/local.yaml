# @package _global_
# Derivatives and elasticities of outputs and time courses, by autodiff
task: local
local:
  over_time: []

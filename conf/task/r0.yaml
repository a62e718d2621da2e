# @package _global_
# R0, the next-generation matrix and each parameter's elasticity
task: r0

# @package _global_
# Morris screening: which of many parameters matter, from few runs
task: morris
n: 200
morris:
  levels: 4

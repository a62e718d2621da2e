# @package _global_
# R0, equilibria and stability conditions as formulas, and as LaTeX
task: formulas
formulas:
  seconds: 15  # for the algebra of each part; one that takes longer is left out

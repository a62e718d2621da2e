# @package _global_
# Equilibria, with eigenvalues, Routh tables and stability
task: equilibria

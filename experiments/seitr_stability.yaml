# Dewi (2018): the equilibria of one region; the endemic one is stable
model: seitr
task: equilibria

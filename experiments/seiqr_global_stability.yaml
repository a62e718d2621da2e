# SEIQR below its threshold: a proof that the infection dies out from every start
model: seiqr
task: attraction
params: {beta: 0.0088964}  # R0 = 0.3041
attraction:
  equilibrium: disease_free

# Tito (2021): time courses and phase portraits on each side of the threshold
model: seiqr
task: simulate
time: {save_every: 1}
scenarios:
  endemic: {}
  dies out:
    params: {beta: 0.0088964}  # gives the R0 of the thesis's first table, which is partly lost
starts:
  - {S: 1.4, E: 1.3, I: 1.2, Q: 1.1}
  - {S: 1.5, E: 1.1, I: 1.5, Q: 1}
  - {S: 1.6, E: 1.4, I: 1.7, Q: 1.4}
outputs: {R0: r0()}
phase: [S, E, I]

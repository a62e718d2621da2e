# Screening in two cities: phase portraits with R0 below, at and above 1
model: siqs_screening
task: simulate
time: {end: 1000, save_every: 1}
scenarios:
  dies out:
    params: {beta: 0.7, theta_e: 0.8}
  marginal:
    params: {beta: 0.9803}
  endemic: {}
starts:  # S1, I1, Q1, S2, I2, Q2
  - [0.2, 0.9, 0.5, 1, 0, 0]
  - [8, 8, 3, 9, 2, 8]
  - [0.2, 0.4, 6, 0, 2, 13]
  - [0, 2, 3, 1, 2, 0]
outputs: {R0: r0()}
phase: [[S1, I1, Q1], [S2, I2, Q2]]

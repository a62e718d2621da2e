# Dewi (2018): three rates of transmission and treatment, each from eight starts
model: seitr
task: simulate
time: {save_every: 0.25}
scenarios:
  little treatment: {}
  more treatment:
    params: {u: 0.6}
  more of both:
    params: {beta: 0.4, u: 0.6}
starts:  # S, E, I, T, R
  - [1, 1, 1, 1, 1]
  - [0.5, 0, 2.5, 1, 1]
  - [4, 0, 1, 0, 0]
  - [5, 0, 0, 0, 0]
  - [0, 5, 0, 0, 0]
  - [0, 0, 5, 0, 0]
  - [0, 0, 0, 5, 0]
  - [0, 0, 0, 0, 5]
outputs: {R0: r0(), peak: max(I)}
phase: [S, I]

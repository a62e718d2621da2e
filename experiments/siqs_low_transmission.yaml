# Screening in two cities: the thesis's own sweep, in which R0 never reaches 1
model: siqs_screening
task: sweep
params: {beta: 0.7, theta_e: 0.1}
sweep:
  theta_d: {low: 0, high: 1, points: 41}
outputs:
  R0: r0()
  persists: stable(endemic)

# SEIQR with reinfection: how susceptible must the recovered be for the disease to persist with R0 below 1?
model: models/seiqr_reinfection.yaml
task: sweep
sweep:
  beta: {low: 0.015, high: 0.045, points: 121}
  kappa: {low: 0, high: 6, points: 121}
outputs:
  infectious: endemic(E + I)
  R0: r0()

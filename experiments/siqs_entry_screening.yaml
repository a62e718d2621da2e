# Screening in two cities: the endemic state as entry screening goes from 0 to 1
model: siqs_screening
task: sweep
sweep:
  theta_e: {low: 0, high: 1, points: 41}
outputs:
  R0: r0()
  susceptible: endemic(S1)
  infectious: endemic(I1)
  quarantined: endemic(Q1)

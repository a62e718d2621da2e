# Hariyanto et al. (2017): SEIR with arrivals and departures, from a model file
model: models/hariyanto.yaml
task: simulate
scenarios:
  slow recovery: {}
  fast recovery:
    params: {phi: 0.9}
outputs: {R0: r0(), peak: max(I)}
phase: [S, I]

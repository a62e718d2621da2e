# The reversed Van der Pol oscillator: its certified ellipse inside the true basin
model: models/van_der_pol.yaml
task: attraction
attraction:
  equilibrium: {x: 0, y: 0}
  enlarge: true
n: 1e6

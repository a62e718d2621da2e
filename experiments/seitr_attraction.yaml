# From where SEITR reaches its endemic state: a certified region, and the true basin
model: seitr
task: attraction
attraction:
  equilibrium: endemic
  states: [S, E, I]  # T and R only follow
  plane: [S, I]
  enlarge: true
  # Negative states have no meaning, but show what stops the ellipsoid from growing.
  box: {S: [-6, 8], E: [-6, 8], I: [-4, 10]}
n: 262144

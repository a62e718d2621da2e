# @package _global_
# Which starts lead to an equilibrium, with a certificate; global stability
task: attraction
attraction:
  equilibrium: auto  # the first stable one; or disease_free, endemic, or a point such as {x: 0, y: 0}
  states: []         # a subsystem that depends on no other state
  certify: true      # false: no sum-of-squares program, and the level is only estimated
  enlarge: false     # also optimise V's coefficients
  box: {}            # STATE: [low, high] of the simulated starts; by default twice the ellipsoid
  plane: []          # the two states of the figure
  lyapunov: null     # your own V, to check over `region`

# Van der Pol's oscillator with time reversed: the origin is stable, and the limit cycle bounds its basin.
name: van_der_pol
params: {mu: 1}
states: {x: 1, y: 0}
equations:
  x: -y
  y: x + mu * (x^2 - 1) * y
time: {end: 20}

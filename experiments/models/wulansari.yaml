# Travellers on routes 1 and 2, going out and coming back, written as equations. They meet those who go the
# other way on their route, and all but the infectious change route.
name: wulansari
source: Wulansari et al. (2015), as Dewi (2018) gives it, with our reading of its force of infection. Illustrative values.
params: {beta: 0.05, mu: 4, gamma: 0.25, phi: 0.15, d: 0.001, b1: 0.02, b2: 0.04}
meanings:
  beta: chance of infection in a contact (share)
  mu: contacts (1/day)
  gamma: rate of becoming infectious (1/day)
  phi: recovery rate (1/day)
  d: birth and death rate (1/day)
  b1: rate of leaving route 1 for route 2 (1/day)
  b2: rate of leaving route 2 for route 1 (1/day)
states:
  S1_out: 5990
  E1_out: 0
  I1_out: 10
  R1_out: 0
  S1_back: 6000
  E1_back: 0
  I1_back: 0
  R1_back: 0
  S2_out: 3000
  E2_out: 0
  I2_out: 0
  R2_out: 0
  S2_back: 3000
  E2_back: 0
  I2_back: 0
  R2_back: 0
infected: [E1_out, I1_out, E1_back, I1_back, E2_out, I2_out, E2_back, I2_back]
let:
  N1_out: S1_out + E1_out + I1_out + R1_out
  N1_back: S1_back + E1_back + I1_back + R1_back
  N2_out: S2_out + E2_out + I2_out + R2_out
  N2_back: S2_back + E2_back + I2_back + R2_back
  lambda1_out: beta * mu * (I1_out + I1_back) / N1_out
  lambda1_back: beta * mu * (I1_out + I1_back) / N1_back
  lambda2_out: beta * mu * (I2_out + I2_back) / N2_out
  lambda2_back: beta * mu * (I2_out + I2_back) / N2_back
equations:
  S1_out: d * N1_out - (d + lambda1_out + b1) * S1_out + b2 * S2_out
  E1_out: lambda1_out * S1_out - (d + gamma + b1) * E1_out + b2 * E2_out
  I1_out: gamma * E1_out - (d + phi) * I1_out
  R1_out: phi * I1_out - (d + b1) * R1_out + b2 * R2_out
  S1_back: d * N1_back - (d + lambda1_back + b1) * S1_back + b2 * S2_back
  E1_back: lambda1_back * S1_back - (d + gamma + b1) * E1_back + b2 * E2_back
  I1_back: gamma * E1_back - (d + phi) * I1_back
  R1_back: phi * I1_back - (d + b1) * R1_back + b2 * R2_back
  S2_out: d * N2_out - (d + lambda2_out + b2) * S2_out + b1 * S1_out
  E2_out: lambda2_out * S2_out - (d + gamma + b2) * E2_out + b1 * E1_out
  I2_out: gamma * E2_out - (d + phi) * I2_out
  R2_out: phi * I2_out - (d + b2) * R2_out + b1 * R1_out
  S2_back: d * N2_back - (d + lambda2_back + b2) * S2_back + b1 * S1_back
  E2_back: lambda2_back * S2_back - (d + gamma + b2) * E2_back + b1 * E1_back
  I2_back: gamma * E2_back - (d + phi) * I2_back
  R2_back: phi * I2_back - (d + b2) * R2_back + b1 * R1_back
new_infections:
  E1_out: lambda1_out * S1_out
  E1_back: lambda1_back * S1_back
  E2_out: lambda2_out * S2_out
  E2_back: lambda2_back * S2_back
time: {end: 200}
uncertain:
  beta: {spread: 0.3}
  phi: {spread: 0.3}
  b1: {spread: 0.3}
outputs:
  R0: r0()
  peak_day_1: argmax(I1_out + I1_back)
  peak_day_2: argmax(I2_out + I2_back)

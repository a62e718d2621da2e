# The recovered can be infected again, at kappa times the rate of the susceptible. kappa = 0 is the built-in seiqr.
name: seiqr_reinfection
source: The model and values of Tito (2021), with reinfection added. kappa is illustrative.
params: {A: 0.0077, beta: 0.102, kappa: 4, pi: 0.003, gamma: 0.02, sigma: 0.02, theta: 0.025, mu: 0.008035}
meanings:
  A: recruitment (people/day)
  beta: transmission coefficient (1/person/day)
  kappa: susceptibility of the recovered, relative to those never infected
  pi: rate of becoming infectious (1/day)
  gamma: rate at which the exposed are quarantined (1/day)
  sigma: rate at which the infectious are quarantined (1/day)
  theta: recovery rate in quarantine (1/day)
  mu: death rate (1/day)
states: {S: A / mu - E, E: 0.01, I: 0, Q: 0, R: 0}
infected: [E, I, Q]
flows:
  birth:       {to: S, rate: A}
  infection:   {from: S, to: E, rate: beta * S * (E + I)}
  reinfection: {from: R, to: E, rate: kappa * beta * R * (E + I)}
  onset:       {from: E, to: I, rate: pi * E}
  tracing:     {from: E, to: Q, rate: gamma * E}
  isolation:   {from: I, to: Q, rate: sigma * I}
  recovery:    {from: Q, to: R, rate: theta * Q}
  death_S:     {from: S, rate: mu * S}
  death_E:     {from: E, rate: mu * E}
  death_I:     {from: I, rate: mu * I}
  death_Q:     {from: Q, rate: mu * Q}
  death_R:     {from: R, rate: mu * R}
time: {end: 1000}
region: [S + E + I + Q + R <= A / mu]

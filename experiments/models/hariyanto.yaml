# One region, written as flows. People in every state arrive, and all but the infectious leave.
name: hariyanto
source: Hariyanto et al. (2017), as Dewi (2018) gives it. The values are illustrative.
params: {Lambda: 1, d: 0.2, beta: 0.25, gamma: 0.4, phi: 0.2, sigma: 0.06, delta: 0.06}
meanings:
  Lambda: recruitment (people/day)
  d: death rate (1/day)
  beta: transmission coefficient (1/person/day)
  gamma: rate of becoming infectious (1/day)
  phi: recovery rate (1/day)
  sigma: rate of arrival from elsewhere (1/day)
  delta: rate of departure (1/day)
states: {S: 4, E: 0, I: 1, R: 0}
infected: [E, I]
flows:
  birth:     {to: S, rate: Lambda}
  infection: {from: S, to: E, rate: beta * S * I}
  onset:     {from: E, to: I, rate: gamma * E}
  recovery:  {from: I, to: R, rate: phi * I}
  arrival_S: {to: S, rate: sigma * S}
  arrival_E: {to: E, rate: sigma * E}
  arrival_I: {to: I, rate: sigma * I}
  arrival_R: {to: R, rate: sigma * R}
  loss_S:    {from: S, rate: (d + delta) * S}
  loss_E:    {from: E, rate: (d + delta) * E}
  loss_I:    {from: I, rate: d * I}
  loss_R:    {from: R, rate: (d + delta) * R}
time: {end: 100}
uncertain:
  beta: {spread: 0.3}
  gamma: {spread: 0.3}
  phi: {spread: 0.3}
outputs: {peak: max(I), infections: total(infection)}
region: [S + E + I + R <= Lambda / (d - sigma)]

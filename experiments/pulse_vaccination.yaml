# Pulse vaccination: what share of the susceptibles, every two years, stops a measles-like infection?
model:  # illustrative values; the time is in years
  name: sir_with_births
  params: {beta: 520, gamma: 365 / 7, mu: 1 / 70, imports: 1e-6}
  meanings: {gamma: recovery rate (1/year)}
  states: {S: 0.1, I: 2e-4, R: 1 - S - I}
  infected: [I]
  flows:
    birth: {to: S, rate: mu}
    infection: {from: S, to: I, rate: (beta * I + imports) * S}
    recovery: {from: I, to: R, rate: gamma * I}
    death_S: {from: S, rate: mu * S}
    death_I: {from: I, rate: mu * I}
    death_R: {from: R, rate: mu * R}
task: simulate
define: {coverage: 0}
interventions: [{move: coverage * S, from: S, to: R, start: 5, every: 2}]
scenarios:
  none: {}
  10% a round: {params: {coverage: 0.1}}
  30% a round: {params: {coverage: 0.3}}
time: {end: 30, save_every: 0.02}
outputs:
  cases: total(infection)
  years_above_threshold: duration(beta * S > gamma + mu)

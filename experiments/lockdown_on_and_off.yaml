# Close when hospitals fill, and reopen when they empty: how long are we closed?
model:  # illustrative values
  name: sihr
  params: {beta: 0.3, gamma: 0.1, admitted: 0.02, stay: 8, N: 1e6}
  meanings: {gamma: recovery rate (1/day), N: population (people)}
  states: {S: N - I, I: 10, H: 0, R: 0}
  infected: [I]
  flows:
    infection: {from: S, to: I, rate: beta * S * I / N}
    admission: {from: I, to: H, rate: admitted * gamma * I}
    recovery: {from: I, to: R, rate: (1 - admitted) * gamma * I}
    discharge: {from: H, to: R, rate: H / stay}
task: simulate
define: {close_at: 600, open_at: 200, closed: 0, strength: 0.8}
params: {beta: 0.3 * (1 - strength * closed)}
scenarios:
  no lockdown: {}
  on and off:
    interventions: [{param: closed, value: 1, when: H > close_at, until: H < open_at}]
time: {end: 500}
outputs:
  peak_beds: max(H)
  cases: total(infection)
  days_closed: duration(closed)

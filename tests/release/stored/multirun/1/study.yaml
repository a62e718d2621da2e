model:
  name: outbreak
  params: {beta: 0.6, gamma: 0.2, N: 1000}
  states: {S: N - I, I: 2, R: 0}
  infected: [I]
  flows:
    infection: {from: S, to: I, rate: beta * S * I / N}
    recovery: {from: I, to: R, rate: gamma * I}
task: r0
params: {beta: 0.7}
time: {end: 40}
uncertain:
  beta: [0.4, 0.8]
  gamma: [0.1, 0.3]
outputs: {peak: max(I), cases: total(infection)}
n: 16384
seed: 0
backend: auto
precision: float64
on_failure: error
figures: false

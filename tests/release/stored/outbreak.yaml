model:
  name: outbreak
  params: {beta: 0.6, gamma: 0.2, N: 1000}
  states: {S: N - I, I: 2, R: 0}
  infected: [I]
  flows:
    infection: {from: S, to: I, rate: beta * S * I / N}
    recovery: {from: I, to: R, rate: gamma * I}
time: {end: 40}
uncertain: {beta: [0.4, 0.8], gamma: [0.1, 0.3]}
outputs: {peak: max(I), cases: total(infection)}
data:
  values: {day: [4, 8, 12, 16, 20, 24, 28], ill: [9, 48, 160, 301, 255, 150, 88]}
observe:
  ill: {model: I, noise: poisson}
figures: false

# Dewi (2018): an infection that spreads (R0 = 16.07) beside one that dies out
model: seitr
task: simulate
time: {save_every: 0.25}
scenarios:
  spreads:
    params: {gamma: 0.9, d: 0.1, u: 0.1}
  dies out:
    params: {beta: 0.4, gamma: 0.1, u: 0.9}
outputs: {R0: r0()}

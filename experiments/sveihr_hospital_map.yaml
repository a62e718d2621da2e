# After Permana (2023): the curve R0 = 1 over hospital admission and transmission
model: sveihr
task: sweep
sweep:
  theta: {low: 0, high: 0.5, points: 200}
  beta: {low: 0.1, high: 1, points: 200}
outputs: {R0: r0()}

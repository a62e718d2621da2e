# After Permana (2023): 1,500 days on each side of the threshold at beta = 0.3068
model: sveihr
task: simulate
time: {end: 1500, save_every: 1}
scenarios:
  above the threshold: {}
  below the threshold:
    params: {beta: 0.25}
outputs: {R0: r0(), peak: max(I), attack_rate: total(onset) / N}

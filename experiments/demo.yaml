# Which parameters drive SVEIHR's peak and attack rate: 1.3 million runs
model: sveihr
task: sobol
n: 131072
outputs:
  peak: max(I)
  attack_rate: total(onset) / N
  R0: r0()

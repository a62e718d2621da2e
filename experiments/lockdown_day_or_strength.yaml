# Does a lockdown's day or its strength matter more? Sobol indices of both
model: seir
task: sobol
define:
  lock_day: 45   # without a lockdown the epidemic peaks near day 100
  strength: 0.5  # the share of transmission that it prevents
interventions:
  - {param: beta, start: lock_day, end: lock_day + 60, factor: 1 - strength}
uncertain:
  lock_day: [30, 90]
  strength: [0.3, 0.8]
time: {end: 500}
outputs:
  peak: max(I)
  cases_by_day_120: at(R + I, 120)
  attack_rate: total(onset) / N
sobol: {second_order: true, over_time: [I]}
n: 4096

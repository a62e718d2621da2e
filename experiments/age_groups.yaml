# Three age groups: whose susceptibility drives the cases among the old?
model: seir
task: sobol
strata:  # illustrative values
  groups: {child: 200000, adult: 600000, senior: 200000}
  contacts:  # a row holds the daily contacts of one member of its group
    - [9.0, 6.0, 0.6]
    - [2.0, 9.0, 1.0]
    - [0.6, 3.0, 3.0]
  relative:
    beta: {child: 0.7}
    gamma: {senior: 0.8}
params: {beta: 0.04, mu: 0}  # beta is now the chance of infection in one contact
initial: {I: 0, I_adult: 10}
uncertain:
  beta_child: {spread: 0.3}
  beta_adult: {spread: 0.3}
  beta_senior: {spread: 0.3}
  gamma: {spread: 0.1}
time: {end: 400}
outputs:
  peak: max(I)
  senior_attack_rate: total(onset_senior) / N_senior
  R0: r0()
n: 2048

# Fit SIR to the 1978 influenza outbreak in an English boarding school
# 763 boys, one of them infectious on 21 January. The counts are the published numbers in bed on each day after that.
model: sir
task: fit
params: {N: 763}
initial: {I: 1}
time: {end: 14}
data:
  start: 1978-01-21
  values:
    day: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]
    in_bed: [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
observe:
  in_bed: {model: I, noise: negative_binomial}  # the overdispersion's default prior is exponential, with rate 5
uncertain:
  beta: {dist: normal, mean: 2, sd: 1, low: 0}
  gamma: {dist: normal, mean: 0.4, sd: 0.5, low: 0}
outputs:
  R0: r0()

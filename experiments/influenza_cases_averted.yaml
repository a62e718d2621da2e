# The cases that an early or a late response would have averted in the 1978 influenza outbreak
# The fit is run first, and each scenario then runs on every draw of its posterior. The responses are hypothetical.
model: sir
task: ensemble
draws: influenza_1978.yaml
params: {N: 763}
initial: {I: 1}
time: {end: 90}
scenarios:
  halve contact from day 3: {interventions: [{param: beta, start: 3, factor: 0.5}]}
  halve contact from day 5: {interventions: [{param: beta, start: 5, factor: 0.5}]}
  isolate from day 3: {interventions: [{param: gamma, start: 3, factor: 2.5}]}
outputs:
  cases: total(infection)
  peak: max(I)

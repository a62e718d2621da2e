# Which rate the forecast of the 1978 influenza outbreak owes its uncertainty to
# The fit is run first. In its posterior beta and gamma are not independent, as Sobol indices would need.
model: sir
task: shapley
draws: influenza_1978.yaml
params: {N: 763}
initial: {I: 1}
time: {end: 21}
outputs:
  peak: max(I)
  peak_day: argmax(I)
  in_bed_on_day_21: final(I)

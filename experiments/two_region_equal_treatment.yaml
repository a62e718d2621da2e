# Dewi (2018): with equal treatment, the region with more transmission leads
model: seitr_two_region
task: r0
params: {u1: 0.6, u2: 0.6}

# Dewi (2018): the barely treated region 1 has most of the new infections
model: seitr_two_region
task: r0

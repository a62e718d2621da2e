# Djaya (2021): two cities draw together when travel is five times as common
model: two_city_sir
task: simulate
scenarios:
  little travel: {}
  more travel:
    params: {x1: 0.005, x2: 0.0005, x3: 0.005}

# Travel among six unequal regions: how soon does an epidemic in the capital peak in each of the others?
model: sir
task: sweep
strata:  # illustrative values
  groups: {capital: 3000000, port: 1200000, upland: 600000, valley: 300000, coast: 150000, island: 50000}
  travel:  # a row holds the daily rates at which one resident moves; as many people go each way
    - [0,     0.0008, 0.0002, 0.0001, 0,      0]
    - [0.002, 0,      0,      0,      0.0002, 0.00005]
    - [0.001, 0,      0,      0.0002, 0,      0]
    - [0.001, 0,      0.0004, 0,      0,      0]
    - [0,     0.0016, 0,      0,      0,      0.0001]
    - [0,     0.0012, 0,      0,      0.0003, 0]
  relative:
    beta: {upland: 0.8, valley: 0.7, coast: 0.8, island: 0.6}
initial: {I: 0, I_capital: 10}
time: {end: 400}
sweep:
  travel: {low: 0.01, high: 100, points: 41, log: true}  # multiplies the matrix
bifurcations: false
outputs:
  peak: max(I)
  capital_peak_day: argmax(I_capital)
  port_peak_day: argmax(I_port)
  island_peak_day: argmax(I_island)
  island_attack_rate: final(R_island) / N_island
  R0: r0()

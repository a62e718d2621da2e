# Djaya (2021): the two cities' only equilibrium, and its Routh table
model: two_city_sir
task: equilibria

"""Where an equilibrium attracts from: certified ellipsoids, the basin by simulation, and claims over a region."""

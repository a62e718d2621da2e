"""Running draws: the RK4 step, the two back ends that compile it, and the chunk runner."""

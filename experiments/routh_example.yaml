# The Routh table of a quartic with two roots on the right
model:  # its characteristic polynomial is λ⁴ + a1·λ³ + a2·λ² + a3·λ + a4
  name: quartic
  params: {a1: 2, a2: 3, a3: 10, a4: 8}
  states: {w: 1, x: 0, y: 0, z: 0}
  equations: {w: x, x: y, y: z, z: -(a1 * z + a2 * y + a3 * x + a4 * w)}
task: equilibria

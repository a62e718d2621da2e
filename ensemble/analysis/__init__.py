"""What a model does in the long run: equilibria, R0, stability and domains of attraction."""

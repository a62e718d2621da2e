"""A JAX function as a graph of scalar operations."""

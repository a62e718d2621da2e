"""Distributions, sampling designs, and the statistics that chunks of runs merge into."""

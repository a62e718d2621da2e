"""The language of rates and outputs."""

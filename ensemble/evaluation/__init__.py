"""From draws to named outputs: what to compute, with which step, and what went wrong when a draw fails."""

"""The command: Hydra, arguments, multiruns and the terminal."""

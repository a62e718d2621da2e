"""The derivations that a modelling paper prints, by SymPy. Each is checked against the numerical result."""

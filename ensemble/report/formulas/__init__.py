"""A derivation for the reader: as a sheet of sections, which is set in LaTeX and on the page."""

"""What a person reads: tables, figures and the HTML page. Matplotlib is imported only when a figure is saved."""

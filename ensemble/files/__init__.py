"""Reading what users write: text, YAML and tables. Nothing here knows what a model is."""

"""Studies: their keys, their tasks and their result folders. Only this package knows Hydra."""

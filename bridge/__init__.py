"""The core: tags, the mapping, scheduling, workers, state and the command line."""

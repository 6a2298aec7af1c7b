"""A relay test set: it injects, watches the GOOSE, and holds what it finds against a plan."""

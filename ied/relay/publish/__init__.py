"""From decisions to GOOSE."""

"""Getting a relay into service: looking at inputs, drafting settings, and checking the wiring."""

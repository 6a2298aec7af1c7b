"""CT saturation: find the stretches of true current, and restore the rest."""

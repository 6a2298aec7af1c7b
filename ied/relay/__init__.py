"""The compiled trip path, in the order that a sample takes: subscribe, corrector, measure, protection, publish."""

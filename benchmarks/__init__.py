"""Measurements of speed, endurance and protection figures. The docs quote what these print."""

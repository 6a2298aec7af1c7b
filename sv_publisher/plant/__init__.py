"""The simulated bay: network, transformer, faults, CTs and sensors."""

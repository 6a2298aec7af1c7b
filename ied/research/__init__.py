"""Recordings and simulations as arrays. `ied.api` lists what is public."""

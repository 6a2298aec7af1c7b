"""From the plant to the wire: sampling, frames and impairments."""

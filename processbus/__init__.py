"""What the relay and the simulator share: codecs, links and file formats. Nothing here knows of protection."""

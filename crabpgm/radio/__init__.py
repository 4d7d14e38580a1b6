"""The radio model: networks, antennas, channels, and the rates that beams deliver."""

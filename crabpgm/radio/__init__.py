"""What a plan is worth: networks, beams, antennas, channels and rates. Knows no MRF."""

"""Lists of sites and of vehicles that were made for other ends, tidied into gNBs and zones."""

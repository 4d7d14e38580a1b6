"""Maps, charts and reports. They use matplotlib without pyplot, so they need no display."""

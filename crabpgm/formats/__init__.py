"""Files in and out: networks, plans, tables, GeoJSON, SUMO files and traces."""

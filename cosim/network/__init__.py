"""The network as plain data: its elements, zones, outage, and the rules of switching."""

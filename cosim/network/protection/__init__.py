"""Rules 16 and 17: inrush, reach, settings groups, and the suspects of a trip."""

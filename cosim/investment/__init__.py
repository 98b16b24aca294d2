"""Which candidates improve a year's reliability most: a study on top of the sweep."""

"""Work that spans many plans: sweeps and reliability indices."""

"""What every layer uses: errors, names, files, the clock and the search's constants."""

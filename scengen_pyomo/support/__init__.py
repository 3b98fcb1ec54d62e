"""What every layer needs: errors, display, tolerances, the clock, and sharing work."""

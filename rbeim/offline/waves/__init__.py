"""What the build adds for waves: inf-sup bounds, complex bases, and the search for peaks."""

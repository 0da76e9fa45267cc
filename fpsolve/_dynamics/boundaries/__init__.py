"""Where a state's noise vanishes, and what paths do there."""

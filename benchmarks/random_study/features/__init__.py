"""Problems with periods, exits at a rate, jumps, regimes, counts and time in `exit`."""

"""The terms that tie distant cells together: jumps, exits at a rate, and the ends of a period."""

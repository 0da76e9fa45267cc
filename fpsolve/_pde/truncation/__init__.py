"""Where to cut an unbounded domain short."""

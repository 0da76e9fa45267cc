"""The productions of the grammar. Each takes a generator and a number of states, and gives a Model."""

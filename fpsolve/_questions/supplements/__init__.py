"""What is added to an answer once the methods have given it."""

"""What does not exist, is infinite or is exactly zero, and the evidence for saying so."""

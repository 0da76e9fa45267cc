"""From many paths to estimates with errors that hold."""

"""The numbers and fields of a result. Nothing here imports what shows or saves them."""

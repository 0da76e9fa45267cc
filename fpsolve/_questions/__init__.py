"""The public questions. Each module has the function that asks, and the Result that shows the answer."""

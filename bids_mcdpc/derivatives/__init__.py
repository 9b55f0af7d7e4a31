"""The output folder: the table of outputs, and writing and reading them."""

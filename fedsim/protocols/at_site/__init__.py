"""What the steps of several protocols share: groups of rows, and fitting models to them."""

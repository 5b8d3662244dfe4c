"""What is estimated: effects, the chain of stages behind each, and the sources that fill them."""

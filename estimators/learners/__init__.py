"""Ways to turn a training set into a model that may leave its site."""

"""For `check`: whether the sites have the patients for every model. Nothing is fitted."""

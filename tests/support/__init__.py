"""Data and independent implementations that several tests share."""

"""What crosses the boundary, and the public facts that both sides share."""

"""The site side of each round. A site finds every step that is declared in this folder."""

"""A site's part of the handshake."""

"""Statistics on arrays. Rows run along the last axis; nothing here knows of Ray or files."""

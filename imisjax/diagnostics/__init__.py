"""What a finished sample shows: its modes, and each warning."""

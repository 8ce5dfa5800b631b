"""What one title, or one cell, means."""

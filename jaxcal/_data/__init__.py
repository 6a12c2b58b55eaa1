"""Users' columns, runs and bounds, checked once."""

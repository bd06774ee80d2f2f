"""A call's arguments: their records, and checking and broadcasting them, once."""

"""Stand-ins for Python's objects, and what the language does with them."""

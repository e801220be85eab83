"""The front end that replaces the ddeint package."""

"""Numbers and arrays whose arithmetic adds nodes to a graph."""

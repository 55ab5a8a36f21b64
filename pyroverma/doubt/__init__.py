"""What an estimate is worth if the graph is a little wrong."""

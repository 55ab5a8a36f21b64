"""What a Pyro model implies before any data are collected."""

"""Graphs, their constraints and identification. Nothing here imports torch."""

"""Figures of plain values, drawn with matplotlib alone."""

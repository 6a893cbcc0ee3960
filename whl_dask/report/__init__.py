"""Figures, and the HTML page about a store."""

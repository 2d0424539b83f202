"""Delimited text: its layout, its names and its numbers."""

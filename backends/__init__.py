"""Backends print an NLP for one modeling library, and solve it there."""

"""Figures of any model, and the page that holds them. They compute no statistics."""

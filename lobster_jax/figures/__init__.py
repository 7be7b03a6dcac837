"""Figures for any model, and the HTML report that holds them. They compute no statistics."""

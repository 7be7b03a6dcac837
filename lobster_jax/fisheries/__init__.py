"""Small pure pieces of population models."""

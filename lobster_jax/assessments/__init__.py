"""The built-in population models, each with its data class and operating model."""

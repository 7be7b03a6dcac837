"""Reading a case: its folder, its settings, and what a kind of model makes of them."""

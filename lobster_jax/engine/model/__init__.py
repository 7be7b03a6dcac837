"""What a user declares (`Model`, `Parameter` and the terms), and the `Problem` that binds it to data."""

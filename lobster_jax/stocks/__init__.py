"""A stock's future: one population, one projection and one operating model for every kind of assessment."""

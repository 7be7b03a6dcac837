"""A fitted SAM taken forward: forecasts, reference points, catch options and the closed loop."""

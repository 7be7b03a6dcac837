"""A case folder to a results folder: settings, scenarios and stages."""

"""SAM's files: ICES tables with a model.cfg, and the fits that R saves."""

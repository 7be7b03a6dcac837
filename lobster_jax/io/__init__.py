"""Readers and writers of users' files: tables, and the formats of ADMB, ICES and R."""

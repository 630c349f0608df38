"""The sections of the report on capital."""

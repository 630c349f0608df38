"""Policy and treaty terms on one claim."""

"""The `jaxrisk` command."""

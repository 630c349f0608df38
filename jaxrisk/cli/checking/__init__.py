"""`jaxrisk check`: reference models, their independent answers, and the command."""

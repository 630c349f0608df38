"""Treaties, and the gross, ceded and net models that they make."""

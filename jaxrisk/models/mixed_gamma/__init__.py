"""The multivariate mixed gamma law, and its shares (Furman, Kye and Su, 2019)."""

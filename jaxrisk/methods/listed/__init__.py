"""A few discrete lines under a factor copula, whose every joint outcome can be listed."""

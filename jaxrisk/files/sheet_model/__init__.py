"""A workbook as a model: sheets of lines, treaties, correlations and settings."""

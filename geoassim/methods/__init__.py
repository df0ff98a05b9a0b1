"""The methods of analysis, on plain arrays."""

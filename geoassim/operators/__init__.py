"""The observation operator H: from a state to its model equivalents."""

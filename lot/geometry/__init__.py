"""What a problem is made of: measures, costs and regularizers."""

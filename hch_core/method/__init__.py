"""The equations, each on arrays in memory."""

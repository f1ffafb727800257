"""Finding the stored codes nearest to a query."""

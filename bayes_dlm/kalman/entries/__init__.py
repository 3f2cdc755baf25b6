"""What the layers above call. Each chooses among the routes."""
